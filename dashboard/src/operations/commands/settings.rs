//! CONFIG SET for every server, present and future.

use slotway_link::CallError;
use slotway_topology::api::SettingsRequest;
use slotway_topology::settings::{TIMEOUT, canonical_name};

use crate::drivers::permit::Guarded;
use crate::drivers::servers::Servers;
use crate::error::{ApiError, ApiResult};

const MAX_VALUE_BYTES: usize = 1024;

/// Tries the settings on one server, stores them, and waits for the monitors to apply them to the rest.
pub(crate) async fn set(servers: &Servers, mut request: SettingsRequest) -> ApiResult<u64> {
    let mut canonical = canonical_values(&request)?;
    for (_, value) in canonical.iter_mut().filter(|(name, _)| name == TIMEOUT) {
        *value = checked_timeout(value)?.to_string();
    }
    request.values.retain(|(name, _)| canonical_name(name) != Some(TIMEOUT));
    let address = trial_server(servers).await?;
    let unreachable = ApiError::from_server(&address);
    let mut connection = servers.connect(&address).await.map_err(&unreachable)?;
    let previous = current_values(&mut connection, &request).await.map_err(&unreachable)?;
    // One command with the client's own spellings: it is atomic, and its error is what one Redis would say.
    config_set(&mut connection, &request.values).await.map_err(|error| match error {
        CallError::Reply(message) => ApiError::ServerRefused(message),
        error => unreachable(error),
    })?;
    let stored = servers.cluster.update(|state| {
        state.topology.settings.extend(canonical);
        state.settings_serial += 1;
    });
    let stored = stored.await;
    if stored.is_ok() {
        servers.settle().await;
    } else if let Err(error) = config_set(&mut connection, &previous).await {
        tracing::warn!(server = %address, %error, "cannot undo settings that were not stored");
    }
    Ok(stored?.topology.epoch)
}

fn canonical_values(request: &SettingsRequest) -> ApiResult<Vec<(String, String)>> {
    if request.values.is_empty() {
        return Err(ApiError::Invalid("there is nothing to set".into()));
    }
    let canonical = |(name, value): &(String, String)| match canonical_name(name) {
        None => Err(format!("{name:?} is not a data setting: set it in each server's own configuration")),
        Some(name) if value.len() > MAX_VALUE_BYTES => {
            Err(format!("the value of {name} is longer than {MAX_VALUE_BYTES} bytes"))
        }
        Some(name) => Ok((name.to_owned(), value.clone())),
    };
    request.values.iter().map(canonical).collect::<Result<_, _>>().map_err(ApiError::Invalid)
}

fn checked_timeout(value: &str) -> ApiResult<i64> {
    let cause = match slotway_protocol::number::parse_i64(value.as_bytes()) {
        Some(seconds @ 0..=0x7fff_ffff) => return Ok(seconds),
        Some(_) => "argument must be between 0 and 2147483647 inclusive",
        None => "argument couldn't be parsed into an integer",
    };
    Err(ApiError::ServerRefused(format!(
        "ERR CONFIG SET failed (possibly related to argument 'timeout') - {cause}"
    )))
}

/// The oldest server that answers, since what it accepts the newer ones accept too.
async fn trial_server(servers: &Servers) -> ApiResult<String> {
    let state = servers.cluster.state();
    if state.topology.groups.is_empty() {
        return Err(ApiError::no_cluster());
    }
    servers.settle().await;
    let answering = state
        .topology
        .servers()
        .filter_map(|address| Some((servers.observation(address).ready_info()?.version(), address)));
    let oldest = answering.min().map(|(_, address)| address.clone());
    oldest.ok_or_else(|| ApiError::Unavailable("no data server answers".into()))
}

async fn current_values(
    connection: &mut Guarded,
    request: &SettingsRequest,
) -> Result<Vec<(String, String)>, CallError> {
    let questions: Vec<_> = request.values.iter().map(|(name, _)| ["CONFIG", "GET", name]).collect();
    let replies = connection.pipeline(&questions).await?;
    let pairs = replies.iter().flat_map(|reply| reply.pairs());
    Ok(pairs.filter_map(|(name, value)| Some((name.as_str()?.into(), value.as_str()?.into()))).collect())
}

async fn config_set(connection: &mut Guarded, values: &[(String, String)]) -> Result<(), CallError> {
    if values.is_empty() {
        return Ok(());
    }
    let mut command = vec!["CONFIG", "SET"];
    command.extend(values.iter().flat_map(|(name, value)| [name.as_str(), value]));
    connection.call(&command).await.map(drop)
}
