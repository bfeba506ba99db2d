//! What can be known against an export before it starts.

use slotway_coordination::job::Origin;
use slotway_topology::api::{Plan, Transfer};
use slotway_topology::{DATABASE_COUNT, Topology};

use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::rights;
use crate::drivers::jobs::source::Source;
use crate::drivers::jobs::survey::{self, Survey};
use crate::drivers::jobs::wire::{Endpoint, Wire};
use crate::drivers::servers::Servers;

pub(crate) async fn plan(servers: &Servers, topology: &Topology, destination: &Origin) -> Outcome<Plan> {
    // A user who may not ask for INFO learns so along with the other rights.
    rights::require_for_export(&mut Endpoint::Outside(servers, destination).connect().await?).await?;
    let mut target = Wire::for_writing_outside(servers, destination).await?;
    require_plain_and_empty(&mut target).await?;

    let sources = Vec::from_iter(topology.groups.iter().map(|group| Source::own_keys(topology, group)));
    let surveys = Survey::of_all(servers, &sources, false).await?;
    let incoming = sources.iter().zip(&surveys).zip(&topology.groups).map(|((source, survey), group)| {
        (source, survey, Transfer { to: destination.address.clone(), ..survey.transfer(source, group) })
    });
    let incoming = Vec::from_iter(incoming);
    let transfers =
        incoming.iter().map(|(_, _, transfer)| transfer.clone()).filter(|it| it.keys > 0).collect();
    survey::require_fit(servers, &mut target, incoming, false).await?;
    Ok(Plan { transfers, rule: None, estimated: surveys.iter().any(|survey| survey.is_estimate) })
}

async fn require_plain_and_empty(target: &mut Wire) -> Outcome<()> {
    let keyspace = target.info("keyspace").await?;
    let fault = if let Some((database, _)) = keyspace.databases().next() {
        format!("has keys in database {database}, and an export overwrites nothing")
    } else if let Some(name) = target.libraries().await?.keys().next() {
        format!("has the function library \"{}\", and an export overwrites nothing", name.escape_ascii())
    } else if target.info("replication").await?.followed_primary().is_some() {
        "is a replica: name its primary".into()
    } else if target.info("cluster").await?.field("cluster_enabled") == Some("1") {
        "is in cluster mode, and an export needs one plain Redis".into()
    } else if target.select(DATABASE_COUNT as u8 - 1).await.is_err() {
        format!("has fewer databases than the cluster: set its `databases` to {DATABASE_COUNT}")
    } else {
        return Ok(());
    };
    Err(JobError::Stop(format!("{} {fault}", target.name)))
}
