//! Words for the event history, about changes that record no event of their own. Only what is named here is
//! taken from a request, since a body may hold a secret.

use slotway_link::units::Duration;
use slotway_topology::api::{JobAction, JobChange, PauseRequest, SettingsRequest, Task};

/// A task that needed no job.
pub(super) fn task(task: &Task) -> String {
    match task {
        Task::AddRule { scope } => format!("the rule for {scope} was added"),
        Task::RemoveRule { scope } => format!("the rule for {scope} was removed"),
        Task::Drain { group } => format!("group {group} was drained, with nothing to move"),
        _ => "a job was asked for, with nothing to move".into(),
    }
}

pub(super) fn job_change(id: &str, change: JobChange) -> String {
    let action = change.action.map(|action| match action {
        JobAction::Pause => "pause",
        JobAction::Resume => "resume",
        JobAction::Cancel => "cancel",
        JobAction::Finish => "finish",
    });
    let orders = [
        action.map(|action| format!("{action}{}", if change.force { " by force" } else { "" })),
        change.keys_per_second.map(|limit| format!("keys_per_second {limit}")),
        change.bytes_per_second.map(|limit| format!("bytes_per_second {limit}")),
    ];
    format!("job {id} was told: {}", orders.into_iter().flatten().collect::<Vec<_>>().join(", "))
}

/// Only data settings are accepted, and none of those is secret.
pub(super) fn settings(request: &SettingsRequest) -> String {
    let values: Vec<_> = request.values.iter().map(|(name, value)| format!("{name} {value:?}")).collect();
    format!("every server was given {}", values.join(", "))
}

pub(super) fn pause(PauseRequest { duration_ms, writes_only }: PauseRequest) -> String {
    format!(
        "{} were paused for {}",
        if writes_only { "writes" } else { "clients" },
        Duration::from_millis(duration_ms)
    )
}

pub(super) fn zones(request: &slotway_topology::api::ZonesRequest) -> String {
    match Vec::from_iter(&request.servers)[..] {
        [(address, zone)] => format!("the zone of {address} was set to {zone:?}"),
        _ => format!("the zones of {} servers were set", request.servers.len()),
    }
}
