//! CLIENT TRACKING and its kin.

use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, Value};

use crate::base::arguments;
use crate::base::fault::{self, Fault, Outcome, integer, ok};
use crate::listeners::{Tracking, TrackingOptions, client_exists};
use crate::session::Session;

const CACHING_YES: &[u8] = b"*3\r\n$6\r\nCLIENT\r\n$7\r\nCACHING\r\n$3\r\nYES\r\n";
const CACHING_NO: &[u8] = b"*3\r\n$6\r\nCLIENT\r\n$7\r\nCACHING\r\n$2\r\nNO\r\n";

async fn parse(session: &Session, request: Request<'_>) -> Result<TrackingOptions, Fault> {
    let (mut options, mut at) = (TrackingOptions::default(), 3);
    while at < request.len() {
        match (request.arg(at).to_ascii_lowercase().as_slice(), request.get(at + 1)) {
            (b"redirect", Some(_)) if options.redirect.is_some() => {
                return Err(Fault::new("ERR A client can only redirect to a single other client"));
            }
            (b"redirect", Some(id)) => {
                let id = arguments::integer(id)? as u64;
                if !client_exists(&session.client.clients, &session.listeners.peers, id).await? {
                    return Err(Fault::new("ERR The client ID you want redirect to does not exist"));
                }
                options.redirect = Some(id);
                at += 1;
            }
            (b"prefix", Some(prefix)) => {
                options.prefixes.push(prefix.into());
                at += 1;
            }
            (b"bcast", _) => options.broadcast = true,
            (b"optin", _) => options.opt_in = true,
            (b"optout", _) => options.opt_out = true,
            (b"noloop", _) => options.no_loop = true,
            _ => return Err(Fault::syntax()),
        }
        at += 1;
    }
    Ok(options)
}

pub(super) async fn run(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    let redirect = session.client.profile.borrow().tracking_redirect.map_or(-1, |id| id as i64);
    match command.id {
        CommandId::ClientGetredir => return integer(redirect),
        CommandId::ClientTrackinginfo => return describe(session, redirect),
        _ => {}
    }
    let mut options = parse(session, request).await?;
    if !arguments::switch(request, 2)? {
        stop(session);
        return ok();
    }
    let earlier = session.tracking.as_ref().map(|tracking| &tracking.options);
    options.check_modes(earlier)?;
    options.add_prefixes(earlier.map_or(&[], |earlier| &earlier.prefixes))?;
    let earlier = earlier.cloned();
    set_options(session, options);
    let outcome = session.tracking.as_ref().expect("it was just set").until_live().await;
    match earlier {
        _ if outcome.is_ok() => {}
        Some(earlier) => set_options(session, earlier),
        None => stop(session),
    }
    outcome.and(ok())
}

fn set_options(session: &mut Session, options: TrackingOptions) {
    let mut profile = session.client.profile.borrow_mut();
    (profile.tracking_redirect, profile.tracking_broadcast) =
        (options.redirect.or(Some(0)), options.broadcast);
    profile.redirect_broken = false;
    drop(profile);
    session.tracking.get_or_insert_default().options = options;
    session.choose_connections();
}

/// Goes on tracking for a client of the proxy that this one takes over from. What it has cached is not known here.
pub async fn resume(session: &mut Session, options: TrackingOptions, has_sent_caching: bool) {
    session.groups.caching =
        has_sent_caching.then_some(if options.opt_in { CACHING_YES } else { CACHING_NO });
    set_options(session, options);
    // A group that cannot be heard yet has the client flush again when it can.
    let _ = session.tracking.as_ref().expect("it was just set").until_live().await;
    session.groups.tracking.iter().for_each(|member| member.flush());
}

pub(super) fn stop(session: &mut Session) {
    (session.tracking, session.groups.caching) = (None, None);
    session.choose_connections();
    let profile = &mut *session.client.profile.borrow_mut();
    (profile.tracking_redirect, profile.tracking_broadcast, profile.redirect_broken) = (None, false, false);
}

pub(super) fn caching(session: &mut Session, request: &Request<'_>) -> Outcome {
    let Some(Tracking { options, .. }) = session.tracking.as_deref() else {
        return Err(Fault::new(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        ));
    };
    session.groups.caching = Some(
        match arguments::choice(*request, 2, &[("yes", true), ("no", false)]).ok_or_else(Fault::syntax)? {
            true if options.opt_in => CACHING_YES,
            false if options.opt_out => CACHING_NO,
            true => {
                return Err(Fault::new(
                    "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
                ));
            }
            false => {
                return Err(Fault::new(
                    "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
                ));
            }
        },
    );
    ok()
}

fn describe(session: &Session, redirect: i64) -> Outcome {
    let options = session.tracking.as_ref().map(|tracking| &tracking.options);
    let mut flags = vec![if options.is_some() { "on" } else { "off" }];
    flags.extend(options.into_iter().flat_map(TrackingOptions::modes));
    if let Some(caching) =
        session.groups.caching.filter(|_| options.is_some_and(|mode| mode.opt_in || mode.opt_out))
    {
        flags.insert(flags.len().min(2), if caching == CACHING_YES { "caching-yes" } else { "caching-no" });
    }
    flags.extend(session.client.profile.borrow().redirect_broken.then_some("broken_redirect"));
    session.encode(&fault::map([
        ("flags", Value::Set(flags.into_iter().map(Value::bulk).collect())),
        ("redirect", Value::Integer(redirect)),
        (
            "prefixes",
            Value::Array(
                options
                    .into_iter()
                    .flat_map(|options| &options.prefixes)
                    .map(|it| Value::bulk(&it.0))
                    .collect(),
            ),
        ),
    ]))
}
