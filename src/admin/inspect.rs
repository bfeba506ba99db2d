//! `status`, `check`, `fix` and `locate`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::ensure;
use slotway_topology::api::{
    self, CheckReport, GroupHealth, Job, LocateRequest, Location, Problem, ProxyStatus, ServerStatus, Status,
    Task, WithProblems, Zones,
};
use slotway_topology::{Blob, DATABASE_COUNT};

use super::reshard::Launch;
use super::{Target, colocate, groups, jobs};
use crate::output::{self, count, list, plain, say, table};

#[derive(clap::Args)]
pub struct FixArguments {
    /// Delete keys that are on the wrong group, instead of taking them to their owners
    #[arg(long)]
    discard: bool,
    #[command(flatten)]
    launch: Launch,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct LocateArguments {
    /// The key, which need not exist
    key: OsString,
    /// The key's database
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = database_parser())]
    db: u8,
    #[command(flatten)]
    target: Target,
}

pub(super) fn database_parser() -> clap::builder::RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(0..DATABASE_COUNT as i64)
}

pub async fn status(target: Target) -> anyhow::Result<()> {
    let client = target.quick()?;
    let report: WithProblems<Status> = client.get(api::STATUS_ROUTE).await?;
    if target.json {
        return output::answer(&report);
    }
    let WithProblems { answer: status, problems, availability } = report;
    say(format_args!("Cluster {}, epoch {}", status.cluster_id, status.epoch));
    availability.inspect(|it| say(format_args!("{}.", it.summary)));
    say("");
    if status.groups.is_empty() {
        say("There are no groups yet: run `slotway create`.");
    } else {
        groups::show_options(&status.groups);
        say("");
        show_servers(&status.servers, &problems);
        let has_problem =
            |name| problems.iter().any(|it| it.kind == "group" && it.group.as_ref() == Some(name));
        status.health.iter().filter(|health| !has_problem(&health.group)).for_each(show_suspicion);
    }
    say("");
    show_proxies(&status.proxies);
    // A dashboard of release 0.1.0 has no such route.
    show_zones(&client.get(api::ZONES_ROUTE).await.unwrap_or_default());
    if status.dashboards.len() > 1 || status.sentinel_proxy.is_some() {
        say("");
        show_dashboards(&status.dashboards);
    }
    if !status.colocation.is_empty() {
        say("");
        colocate::show(&status.colocation);
    }
    if !status.settings.is_empty() {
        say("");
        let rows = status.settings.into_iter().map(|(name, value)| [name, value]);
        table(["SETTING", "VALUE"], rows);
    }
    let jobs: Vec<Job> = client.get(api::JOBS_ROUTE).await?;
    let unfinished: Vec<_> = jobs.into_iter().filter(|job| !job.state.is_over()).collect();
    if !unfinished.is_empty() {
        say("");
        jobs::show(&unfinished);
    }
    if let Some(pause) = status.pause.filter(|_| problems.iter().all(|it| it.kind != "paused")) {
        let what = if pause.writes_only { "Writes" } else { "Clients" };
        say(format_args!("\n{what} are paused; CLIENT UNPAUSE ends the pause."));
    }
    if !problems.is_empty() {
        say("");
        problems.iter().for_each(show_problem);
    }
    Ok(())
}

fn show_servers(servers: &[ServerStatus], problems: &[Problem]) {
    let row = |server: &ServerStatus| {
        let is_quarantine =
            |it: &Problem| it.kind == "quarantine" && it.address.as_ref() == Some(&server.address);
        [
            server.address.clone(),
            server.group.clone(),
            if server.primary { "primary" } else { "replica" }.to_owned(),
            if problems.iter().any(is_quarantine) { "quarantined" } else { server.state.name() }.to_owned(),
            list(&server.version),
            list(server.keys),
            list(server.used_memory_bytes.map(|bytes| format!("{:.1}mb", bytes as f64 / (1 << 20) as f64))),
            server.problems.join("; "),
        ]
    };
    table(["SERVER", "GROUP", "ROLE", "STATE", "VERSION", "KEYS", "MEMORY", ""], servers.iter().map(row));
}

/// It has not lasted long enough to be a problem.
fn show_suspicion(GroupHealth { group, accusers, observers, quorum, .. }: &GroupHealth) {
    if *accusers > 0 {
        say(format_args!(
            "\n{accusers} of {observers} observers cannot reach the primary of {group}; the quorum is {quorum}."
        ));
    }
}

fn show_problem(problem: &Problem) {
    say(format_args!("[{}] {}: {}.", problem.severity.name(), problem.kind, plain(&problem.cause)));
    say(format_args!("    {}.", plain(&problem.next_step)));
    say(format_args!("    {}. See docs/{}", plain(&problem.effect), plain(&problem.runbook)));
}

fn show_zones(Zones { servers, proxies }: &Zones) {
    let names = BTreeSet::from_iter(servers.values().chain(proxies.values()));
    if !names.is_empty() {
        say("");
        let row = |zone: &String| {
            let [servers, proxies] =
                [servers, proxies].map(|all| list(all.iter().filter(|it| it.1 == zone).map(|it| it.0)));
            [zone.clone(), servers, proxies]
        };
        table(["ZONE", "SERVERS", "PROXIES"], names.into_iter().map(row));
    }
}

fn show_dashboards(dashboards: &[api::Member]) {
    let row = |(position, member): (usize, &api::Member)| {
        let role = if position == 0 { "leader" } else { "follower" };
        [member.address.clone(), role.to_owned(), list(&member.sentinel_address), member.version.clone()]
    };
    table(["DASHBOARD", "ROLE", "SENTINEL", "VERSION"], dashboards.iter().enumerate().map(row));
}

fn show_proxies(proxies: &[ProxyStatus]) {
    if proxies.is_empty() {
        return say("No proxy is live: run `slotway proxy`.");
    }
    let row = |status: &ProxyStatus| {
        let ProxyStatus { proxy, admin_address, version, applied_epoch } = status;
        [
            proxy.address.clone(),
            list(admin_address),
            version.clone(),
            applied_epoch.to_string(),
            proxy.id.clone(),
        ]
    };
    table(["PROXY", "ADMIN", "VERSION", "EPOCH", "ID"], proxies.iter().map(row));
}

pub async fn check(target: Target) -> anyhow::Result<()> {
    show_faults(target.patient()?.get(api::CHECK_ROUTE).await?)
}

pub async fn fix(FixArguments { discard, launch, target }: FixArguments) -> anyhow::Result<()> {
    let (client, is_dry_run) = (target.patient()?, launch.consent.dry_run);
    let mut report: WithProblems<CheckReport> = if is_dry_run {
        client.get(api::CHECK_ROUTE).await?
    } else {
        client.post(api::FIX_ROUTE, &()).await?
    };
    if report.answer.faults.iter().any(|fault| fault.kind == "stray_keys") {
        say(match discard {
            true => "These stray keys will be deleted:",
            false => "These stray keys will go to their owners. Where the name is taken, both stay:",
        });
        launch.carry_out(&target, api::JOBS_ROUTE, Task::Strays { discard }).await?;
        // The first report is the last to have what `fix` has taken note of.
        let noted = report.problems.into_iter().filter(|problem| problem.fault().is_none());
        report = client.get(api::CHECK_ROUTE).await?;
        report.problems.extend(Vec::from_iter(noted.filter(|it| !report.problems.contains(it))));
    }
    show_faults(report)
}

fn show_faults(report: WithProblems<CheckReport>) -> anyhow::Result<()> {
    let CheckReport { epoch, faults } = &report.answer;
    if output::is_json() {
        output::answer(&report)?;
    } else {
        report.problems.iter().for_each(show_problem);
        // A dashboard of Slotway 0.1.0 gives only the faults.
        for fault in faults.iter().filter(|_| report.problems.is_empty()) {
            say(format_args!("{}: {}", fault.kind, plain(&fault.message)));
        }
        if faults.is_empty() {
            say(format_args!("No fault in epoch {epoch}."));
        }
    }
    ensure!(faults.is_empty(), "found {}", count(faults.len(), "fault", "faults"));
    Ok(())
}

pub async fn locate(LocateArguments { key, db, target }: LocateArguments) -> anyhow::Result<()> {
    let request = LocateRequest { key: Blob(key.into_vec()), database: db };
    let location: Location = target.quick()?.post(api::LOCATE_ROUTE, &request).await?;
    if target.json {
        return output::answer(&location);
    }
    let Location { slot, rule, group, primary } = location;
    table(["SLOT", "RULE", "GROUP", "PRIMARY"], [[slot.to_string(), list(rule), list(group), list(primary)]]);
    Ok(())
}
