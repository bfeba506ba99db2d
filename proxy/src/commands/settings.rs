//! CONFIG GET and CONFIG SET.

use slotway_protocol::{Request, Value};
use slotway_topology::api::{SETTINGS_ROUTE, SettingsRequest};
use slotway_topology::{DATABASE_COUNT, settings};

use crate::base::fault::{self, Fault, Outcome, request};
use crate::session::Session;

/// Settings whose names contain any of these hold a server's credentials, which are not its clients' business.
const SECRET_WORDS: [&str; 4] = ["pass", "auth", "secret", "user"];

/// One server's settings, with those about connecting replaced by the proxy's.
pub(super) async fn get(session: &Session, request: Request<'_>) -> Outcome {
    let found = fault::decode(&session.groups.ask_any(request.bytes()).await?)?;
    let show = |(name, value): (&Value, &Value)| {
        let own = match name.as_str()?.to_ascii_lowercase().as_str() {
            "port" => session.client.local.port().to_string(),
            "bind" => session.client.local.ip().to_string(),
            "databases" => DATABASE_COUNT.to_string(),
            "maxclients" => session.config().max_clients.to_string(),
            settings::TIMEOUT => session.routes().setting(settings::TIMEOUT).unwrap_or(0).to_string(),
            "cluster-enabled" => if session.is_cluster_client() { "yes" } else { "no" }.into(),
            name if SECRET_WORDS.iter().any(|word| name.contains(word))
                && settings::canonical_name(name).is_none() =>
            {
                String::new()
            }
            _ => return Some((name.clone(), value.clone())),
        };
        Some((name.clone(), Value::bulk(own)))
    };
    session.encode(&Value::Map(found.pairs().filter_map(show).collect()))
}

/// The dashboard stores the settings and gives them to every server, including those that join later.
pub(super) async fn set(session: &Session, request: Request<'_>) -> Outcome {
    // No setting takes a line break, and a server's error would carry it into the dashboard's connection.
    if !request.len().is_multiple_of(2) || request.args().flatten().any(|byte| b"\r\n".contains(byte)) {
        return Err(Fault::syntax());
    }
    let text = |position| String::from_utf8_lossy(request.arg(position)).into_owned();
    let values: Vec<_> = (2..request.len()).step_by(2).map(|at| (text(at), text(at + 1))).collect();
    let Some((name, _)) = values.iter().find(|(name, _)| settings::canonical_name(name).is_none()) else {
        return session.dashboard.put(SETTINGS_ROUTE, &SettingsRequest { values }).await;
    };
    let found = fault::decode(&session.groups.ask_any(&request!("CONFIG", "GET", name)).await?)?;
    if !found.pairs().any(|(known, _)| known.as_str().is_some_and(|known| known.eq_ignore_ascii_case(name))) {
        return Err(Fault::quoting(
            "ERR Unknown option or number of arguments for CONFIG SET - '",
            name.as_bytes(),
            "'",
        ));
    }
    let reason = "only settings about data can be set for the whole cluster; change this one on each server";
    Err(Fault::not_available(format!("config set {name}").as_bytes(), reason))
}
