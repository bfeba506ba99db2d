//! Importing function libraries. They go as source code, which every version reads.

use std::collections::BTreeSet;

use slotway_coordination::job::Import;
use slotway_topology::Topology;
use slotway_topology::api::Loss;

use super::Origin;
use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::part::Attempt;
use crate::drivers::jobs::wire::Endpoint;
use crate::drivers::servers::Servers;
use crate::util::sha256_hex;

/// The cluster's libraries that an import would overwrite, and the digests of their code.
pub(super) async fn in_the_way(
    servers: &Servers,
    topology: &Topology,
    origin: &Origin,
) -> Outcome<(Vec<Loss>, BTreeSet<String>)> {
    let wanted = Endpoint::Outside(servers, origin).connect().await?.libraries().await?;
    let (mut losses, mut digests) = (Vec::new(), BTreeSet::new());
    for group in topology.groups.iter().filter(|_| !wanted.is_empty()) {
        for (name, code) in Endpoint::Primary(servers, group).connect().await?.libraries().await? {
            if wanted.get(&name).is_some_and(|wanted| *wanted != code) {
                let whose = format!("the function library \"{}\"", name.escape_ascii());
                losses.push(Loss { server: group.primary.clone(), whose, keys: 0 });
                digests.insert(sha256_hex(&code));
            }
        }
    }
    Ok((losses, digests))
}

/// Loads the origin's libraries on every group. One that differs there is a conflict, unless this import has
/// loaded it or its plan stated the loss.
pub(super) async fn copy(attempt: &Attempt<'_>, import: &Import) -> Outcome<()> {
    let part = attempt.part;
    let wanted = Endpoint::Outside(part.servers, &import.origin).connect().await?.libraries().await?;
    let noted = part.jobs.cluster.commit(|state| {
        state.job_mut(part.job)?.replaceable_libraries.extend(wanted.values().map(|code| sha256_hex(code)));
        Ok(())
    });
    let state = noted.await?;
    let job = state.job(part.job)?;
    let is_replaceable = |code: &Vec<u8>| {
        (import.replace && job.consent.is_none()) || job.replaceable_libraries.contains(&sha256_hex(code))
    };
    for group in attempt.groups.iter().filter(|_| !wanted.is_empty()) {
        let mut target = attempt.target(group.id).await?;
        let present = target.reader(0).await?.libraries().await?;
        for (name, code) in wanted.iter().filter(|(name, code)| present.get(*name) != Some(code)) {
            if !present.get(name).is_none_or(is_replaceable) {
                return Err(JobError::Stop(format!(
                    "another library called \"{}\" exists already, and the plan did not state its loss: delete \
                     it, or cancel and import with --replace",
                    name.escape_ascii()
                )));
            }
            target.load_library(code, present.contains_key(name)).await?;
        }
    }
    Ok(())
}
