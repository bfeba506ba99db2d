//! `failover`. It stores what it wants and waits for the group's failover machine.

use slotway_coordination::events::Kind;
use slotway_coordination::failover::{Phase, Record, last_resort, successor};
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::{Agreed, Failover, FailoverRequest, Loss, Subject, WithLosses, outage_advice};

use super::lookup::{find, normalized, require_no_failover};
use super::waiting::{AFTERMATH_TIMEOUT, FAILOVER_TIMEOUT, await_record, await_takeover};
use super::{Admin, copies};
use crate::drivers::servers::{Contact, Servers};
use crate::error::{ApiError, ApiResult};
use crate::state::cluster::Cluster;

/// Moves a working group to another primary without loss or, if the loss is accepted, ends an outage.
pub(crate) async fn fail_over(
    admin: &Admin,
    name: &str,
    Agreed { mut request, agreed_losses }: Agreed<FailoverRequest>,
) -> ApiResult<WithLosses<Failover>> {
    request.to = normalized(request.to.as_slice())?.pop();
    admin.cluster.freshness.require_current().await?;
    // A leader that has only just begun knows nothing of the replicas yet, and a loss must be stated as it is now.
    let is_unprobed = |address: &String| admin.servers.observation(address).contact == Contact::Unknown;
    if request.accept_data_loss || find(&admin.cluster.state().topology, name)?.servers().any(is_unprobed) {
        admin.servers.settle().await;
    }
    let change = |state: &mut State| begin(&admin.servers, state, name, &request, agreed_losses.as_deref());
    let (mut plan, mut losses) = change(&mut State::clone(&admin.cluster.state()))?;
    if request.dry_run {
        return Ok(WithLosses { answer: plan, losses: Some(losses) });
    }
    let mut members = Vec::new();
    let begun = admin.cluster.commit(|state| {
        let in_sync =
            state.record(find(&state.topology, name)?.id).members.into_iter().filter(|(_, it)| it.in_sync);
        members = in_sync.map(|(address, _)| address).collect();
        change(state).map(|begun| (plan, losses) = begun)
    });
    let begun = begun.await?;
    let group = find(&begun.topology, name)?;
    let (kind, text) = match request.accept_data_loss {
        true => (
            Kind::LossAccepted,
            format!("an operator chose {}, with {}", plan.to, crate::util::count(plan.keys, "key")),
        ),
        false => (Kind::TryFailover, format!("a planned failover to {} has begun", plan.to)),
    };
    admin.events.record(kind, Subject::group(group), text + &copies::stated(&losses));
    admin.servers.probe_now(group);
    if !request.detach {
        match request.accept_data_loss {
            true => await_takeover(&admin.servers, group, &plan.to).await?,
            false => await_switch(&admin.cluster, group, &begun.record(group.id), &plan.to).await?,
        }
        members.push(plan.from.clone());
        await_return(&admin.servers, group.id, members).await;
    }
    Ok(WithLosses { answer: plan, losses: Some(losses) })
}

fn begin(
    servers: &Servers,
    state: &mut State,
    name: &str,
    request: &FailoverRequest,
    agreed: Option<&[Loss]>,
) -> ApiResult<(Failover, Vec<Loss>)> {
    let group = find(&state.topology, name)?.clone();
    let (mut record, probe_results) = (state.record(group.id), servers.probe_results(&group));
    require_no_failover(&group, &record)?;
    state.require_no_maintenance(&group)?;
    let (wanted, refuse) = (request.to.as_deref(), |why| Err(ApiError::Conflict(why)));
    if let Some(stranger) = wanted.filter(|wanted| group.servers().all(|server| server != wanted)) {
        return refuse(format!("{stranger} is not a server of group {name}"));
    }
    let answer = |to: &str, keys| Failover {
        group: name.to_owned(),
        from: group.primary.clone(),
        to: to.to_owned(),
        keys,
    };
    if request.accept_data_loss {
        let is_serving = record.phase == Phase::Serving && probe_results.contains_key(&group.primary);
        if is_serving && wanted.and_then(|wanted| servers.quarantined(wanted)).is_none() {
            return refuse(format!(
                "group {name} is not down, so no data need be lost: leave out --accept-data-loss"
            ));
        }
        let to = match wanted {
            Some(wanted) => wanted,
            None => last_resort(&group, &record, &probe_results).map_err(ApiError::Conflict)?,
        };
        let seen = copies::offered(servers, state, &group, to)?;
        return Ok((answer(to, seen.keys), copies::choose(servers, state, &group, (to, &seen), agreed)?));
    }
    if let Phase::Down { obstacle } = &record.phase {
        return refuse(outage_advice(name, obstacle));
    }
    if wanted == Some(&group.primary) {
        return refuse(format!("{} is the primary already", group.primary));
    }
    if !probe_results.contains_key(&group.primary) {
        return refuse(format!(
            "{}, the primary, does not answer, so it cannot hand over without loss. If it has failed, it is replaced \
             without a command",
            group.primary
        ));
    }
    let zone_rank = |address: &str| state.zone_rank(&group.primary, address);
    let (to, seen) =
        successor(&group, &record, &probe_results, wanted, zone_rank).map_err(ApiError::Conflict)?;
    (record.phase, record.rollback_cause) = (Phase::CatchingUp { to: to.clone() }, None);
    state.records.insert(group.id, record);
    Ok((answer(to, seen.keys), Vec::new()))
}

/// Waits for the end of a planned failover, and fails unless that is what made `to` the primary. An automatic
/// failover may have overtaken it, and that one promises nothing.
async fn await_switch(cluster: &Cluster, group: &Group, before: &Record, to: &str) -> ApiResult<()> {
    let state = await_record(cluster, group.id, FAILOVER_TIMEOUT, |record| !record.phase.is_changing()).await;
    let (now, record) = (find(&state.topology, &group.name)?, state.record(group.id));
    if now.failovers != group.failovers || now.down {
        let outcome = match now.down {
            true => "the group is down".to_owned(),
            false => {
                format!("{} took over in an emergency, which may have lost the last writes", now.primary)
            }
        };
        return Err(ApiError::Conflict(format!(
            "the primary failed during the planned failover, and {outcome}: see `slotway events`"
        )));
    }
    if now.primary == to && record.switchovers > before.switchovers {
        return Ok(());
    }
    require_no_failover(now, &record)?;
    let cause = record.rollback_cause.unwrap_or_else(|| format!("{to} could not be promoted"));
    Err(ApiError::Conflict(format!(
        "the failover was rolled back, and {} is the primary: {cause}",
        now.primary
    )))
}

/// Gives the servers that were in sync before a failover the time to be so again.
async fn await_return(servers: &Servers, id: u16, addresses: Vec<String>) {
    let is_done = |record: &Record, address: &String| {
        let seen = servers.probe_result(address).filter(|seen| seen.run_id != record.run_id);
        seen.is_none() || record.members.get(address).is_some_and(|member| member.in_sync)
    };
    await_record(&servers.cluster, id, AFTERMATH_TIMEOUT, |record| {
        addresses.iter().all(|it| is_done(record, it))
    })
    .await;
}
