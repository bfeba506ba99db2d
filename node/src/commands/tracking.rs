//! The CLIENT subcommands for client-side caching.

use super::client::on_or_off;
use super::prelude::*;
use super::{infallible, ok};
use crate::tracking::TrackingOptions;
use crate::value::Blob;

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::ClientTracking => tracking,
        CommandId::ClientCaching => caching,
        CommandId::ClientGetredir => {
            infallible!(|context, _, reply| reply.integer(context.client().redirect_id()))
        }
        CommandId::ClientTrackinginfo => tracking_info,
        _ => return None,
    })
}

/// The options, and the prefixes in the order given.
fn parse_options<'a>(context: &Context, request: Request<'a>) -> Outcome<(TrackingOptions, Vec<&'a [u8]>)> {
    let (mut tracking, mut prefixes, mut options) =
        (TrackingOptions::default(), Vec::new(), Options::new(request, 3));
    while let Some(option) = options.next() {
        match &*option.to_ascii_lowercase() {
            b"redirect" => {
                let id = options.value()?;
                if tracking.redirect.is_some() {
                    return Err(Error::fixed("ERR A client can only redirect to a single other client"));
                }
                let id = parse::integer(id)? as u64;
                context
                    .server
                    .clients
                    .find(id)
                    .ok_or(Error::fixed("ERR The client ID you want redirect to does not exist"))?;
                tracking.redirect = Some(id);
            }
            b"bcast" => tracking.broadcast = true,
            b"optin" => tracking.opt_in = true,
            b"optout" => tracking.opt_out = true,
            b"noloop" => tracking.no_loop = true,
            b"prefix" => prefixes.push(options.value()?),
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok((tracking, prefixes))
}

fn check_modes(new: &TrackingOptions, current: Option<&TrackingOptions>) -> Outcome {
    let refusal = if !new.broadcast && !new.prefixes.is_empty() {
        "ERR PREFIX option requires BCAST mode to be enabled"
    } else if current.is_some_and(|current| current.broadcast != new.broadcast) {
        "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with \
         a different mode."
    } else if new.broadcast && (new.opt_in || new.opt_out) {
        "ERR OPTIN and OPTOUT are not compatible with BCAST"
    } else if new.opt_in && new.opt_out {
        "ERR You can't specify both OPTIN mode and OPTOUT mode"
    } else if current
        .is_some_and(|current| (new.opt_in && current.opt_out) || (new.opt_out && current.opt_in))
    {
        "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with \
         a different mode."
    } else {
        return Ok(());
    };
    Err(Error::fixed(refusal))
}

fn check_overlaps(prefixes: &[&[u8]], current: Option<&TrackingOptions>) -> Outcome {
    for (index, &prefix) in prefixes.iter().enumerate() {
        let existing =
            current.into_iter().flat_map(|current| &current.prefixes).map(|other| (&**other, "an existing"));
        let mut others =
            existing.chain(prefixes[index + 1..].iter().map(|&other| (other, "another provided")));
        if let Some((other, origin)) =
            others.find(|(other, _)| other.starts_with(prefix) || prefix.starts_with(other))
        {
            let start =
                [b"ERR Prefix '", prefix, format!("' overlaps with {origin} prefix '").as_bytes()].concat();
            return Err(Error::new(
                [&start, other, b"'. Prefixes for a single client must not overlap."].concat(),
            ));
        }
    }
    Ok(())
}

fn tracking(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (mut options, prefixes) = parse_options(context, request)?;
    if !on_or_off(request.arg(2))? {
        context.server.stop_tracking(context.client_key);
        return ok(reply);
    }
    options.prefixes = prefixes.iter().map(|&prefix| Blob::from(prefix)).collect();
    let current = context.client().tracking.as_deref();
    check_modes(&options, current)?;
    check_overlaps(&prefixes, current)?;
    context.server.start_tracking(context.client_key, options);
    ok(reply)
}

fn caching(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let options = context.client().tracking.as_mut().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match parse::choice(request.arg(2), &[("yes", true), ("no", false)]).ok_or(Error::SYNTAX)? {
        true if !options.opt_in => {
            Err(Error::fixed("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."))
        }
        false if !options.opt_out => {
            Err(Error::fixed("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."))
        }
        _ => {
            options.caching = true;
            ok(reply)
        }
    }
}

fn tracking_info(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let client = context.client();
    let options = client.tracking.as_deref().cloned().unwrap_or_default();
    let flags = [
        ("off", client.tracking.is_none()),
        ("on", client.tracking.is_some()),
        ("bcast", options.broadcast),
        ("optin", options.opt_in),
        ("caching-yes", options.opt_in && options.caching),
        ("optout", options.opt_out),
        ("caching-no", options.opt_out && options.caching),
        ("noloop", options.no_loop),
        ("broken_redirect", options.redirect_broken),
    ];
    let flags = Vec::from_iter(flags.into_iter().filter(|(_, is_set)| *is_set));
    reply.map(3);
    reply.named("flags").set(flags.len());
    flags.into_iter().for_each(|(name, _)| reply.bulk(name));
    reply.named("redirect").integer(client.redirect_id());
    reply.named("prefixes").bulks(&options.prefixes);
    Ok(())
}
