//! Faults that are arranged rather than drawn.

use std::time::Instant;
use std::{fs, thread};

use slotway_harness::{Backend, Client, Cluster, Error, Null, http, wait_until};
use slotway_protocol::slot::key_slot;
use slotway_topology::stamp::LIBRARY;

use crate::checker::{Kind, check};
use crate::clients::Keys;
use crate::history::{Action, History, Operation, Outcome};
use crate::network::{Cut, isolated};
use crate::report::judge;
use crate::run::Run;
use crate::site::{GROUPS, PROXIES, Part, Site};
use crate::transactions::{self, Transactor};

/// The first proxy is the one that is cut off.
fn is_from_first_proxy(operation: &Operation) -> bool {
    operation.client.is_multiple_of(PROXIES)
}

/// Tells whether an operation's key is in the first group now.
fn first_group(run: &Run) -> impl Fn(&Operation) -> bool + use<> {
    let slots = run.watcher.latest().groups.remove(0).slots;
    move |it| slots.iter().any(|range| range.slots().contains(&key_slot(it.key.as_bytes())))
}

/// Keeps a busy machine from causing a failover that the scenario has no place for.
fn forbid_failovers(site: &Site) {
    (1..=GROUPS).for_each(|group| site.insist(format!("group set g{group} --down-after 600s")));
}

fn is_append(operation: &Operation) -> bool {
    matches!(operation.action, Action::Append(_))
}

/// Moves the first group's slots while a proxy hears nothing from the dashboards. With the fence that is
/// harmless. Then the test does it again, and gives the proxy its users back as only an operator could.
#[test]
fn without_the_fence_the_checker_finds_lost_writes_and_stale_reads() {
    isolated(|| {
        let site = Site::start(Backend::Redis, "replicated");
        let deafen =
            Cut::both_ways(vec![site.proxies[0].ip()], site.dashboards.iter().map(Part::ip).collect());
        let move_slots =
            |slots: &str, group: &str| site.insist(format!("move --slots {slots} --to {group} --yes"));
        forbid_failovers(&site);

        let run = Run::new(&site, Keys::new("fenced"), 1);
        let (slots, has_moved) = (run.watcher.latest().groups[0].slots[0], first_group(&run));
        let slots = format!("{}-{}", slots.slots().start(), slots.slots().end());
        let is_misrouted = |it: &Operation| is_from_first_proxy(it) && has_moved(it);
        run.with_clients(|| {
            site.network.set_cuts(&deafen);
            move_slots(&slots, "g2");
            run.await_operations("the fence to refuse", 10, |it| is_misrouted(it) && it.is_refused());
            site.network.set_cuts(&[]);
            run.await_health();
            move_slots(&slots, "g1");
        });
        judge(&run.finish(&site.proxies[1]), &[]);

        let run = Run::new(&site, Keys::new("unfenced").without_queues(), 1);
        let mut source = site.part_at(&run.watcher.latest().groups[0].primary).client();
        let users = source.call("ACL LIST");
        run.with_clients(|| {
            run.await_operations("writes", 20, |it| has_moved(it) && it.is_acknowledged());
            site.network.set_cuts(&deafen);
            move_slots(&slots, "g2");
            let (since, users) = (run.began.elapsed(), users.as_array().unwrap());
            wait_until("the old owner to be used", || {
                // Again and again, since a new leader would put the fence back.
                for line in users.iter().filter_map(|line| line.as_str()?.strip_prefix("user slotway-")) {
                    source.call(format!("ACL SETUSER slotway-{line}"));
                }
                run.count_since(since, |it| is_misrouted(it) && is_append(it) && it.is_acknowledged()) > 0
                    && check(&run.so_far()).counts().contains_key(&Kind::Stale)
            });
        });
        // A transaction that had two writers can show more than that.
        let found = check(&run.finish(&site.proxies[1])).counts();
        assert!([Kind::Lost, Kind::Stale].iter().all(|kind| found.contains_key(kind)), "{found:?}");
    });
}

/// Leaves the second group one copy of its data, and starts that at the address of a replica of the first. Once the
/// server is in quarantine there, `meanwhile` gets its place. Then all go back to their own addresses.
fn misplace_the_last_copy(run: &Run, meanwhile: impl FnOnce(&Part)) {
    run.with_clients(|| run.await_progress());
    run.await_health();
    let (site, groups) = (run.site, run.watcher.latest().groups);
    let (last_copy, place) = (site.part_at(&groups[1].primary), site.part_at(&groups[0].replicas[0]));
    let emptied = Vec::from_iter(groups[1].replicas.iter().map(|address| site.part_at(address)));
    for replica in &emptied {
        replica.process.kill();
        fs::remove_dir_all(replica.process.folder()).unwrap();
        fs::create_dir(replica.process.folder()).unwrap();
    }
    last_copy.process.terminate();
    place.process.kill();
    site.start_server(last_copy, place);
    run.await_quarantine(place);
    meanwhile(place);
    last_copy.process.terminate();
    emptied.into_iter().chain([last_copy, place]).for_each(|part| site.start_server(part, part));
}

/// A group's only copy turns up at another group's address. With its own stamp that is harmless. Then the test does
/// it again, and gives it the other group's stamp as only an operator could.
#[test]
fn with_a_forged_stamp_the_checker_finds_lost_writes() {
    isolated(|| {
        let site = Site::start(Backend::Redis7, "replicated");
        forbid_failovers(&site);

        let run = Run::new(&site, Keys::new("stamped").without_queues(), 1);
        misplace_the_last_copy(&run, |_| {});
        run.await_health();
        judge(&run.finish(&site.proxies[0]), &[]);

        let run = Run::new(&site, Keys::new("forged").without_queues(), 1);
        let (groups, is_in_first_group) = (run.watcher.latest().groups, first_group(&run));
        misplace_the_last_copy(&run, |place| {
            let read_stamp = ["FUNCTION", "LIST", "LIBRARYNAME", LIBRARY, "WITHCODE"];
            let listed = site.part_at(&groups[0].primary).client().call(read_stamp);
            let stamp = listed.as_array().unwrap()[0].field("library_code").unwrap().as_str().unwrap();
            place.client().expect(["FUNCTION", "LOAD", "REPLACE", stamp], LIBRARY);
            wait_until("the last copy to be overwritten", || {
                let mut server = place.client();
                let on_disk = [
                    ("master_link_status", "up"),
                    ("aof_rewrite_scheduled", "0"),
                    ("aof_rewrite_in_progress", "0"),
                ];
                on_disk.iter().all(|(field, value)| server.info(field).as_deref() == Some(value))
            });
        });
        // The group has to serve again before anything can be read.
        run.await_quarantine(site.part_at(&groups[1].primary));
        site.insist(format!("failover g2 --to {} --accept-data-loss --yes", groups[1].replicas[0]));
        let verdict = judge(&run.finish(&site.proxies[0]), &Kind::OF_LOSS);
        let lost = verdict.anomalies.iter().filter(|anomaly| anomaly.kind == Kind::Lost);
        let lost = Vec::from_iter(lost.filter_map(|anomaly| anomaly.operation.as_ref()));
        assert!(!lost.is_empty(), "the checker finds no loss");
        assert!(!lost.into_iter().any(is_in_first_group), "the first group lost writes too");
    });
}

/// A primary and a proxy are cut off together, so nobody can fence them. The proxy has to stop by itself.
#[test]
fn with_async_a_partition_loses_writes_only_until_the_proxy_stops() {
    isolated(|| {
        let site = Site::start(Backend::Redis, "async");
        forbid_failovers(&site);
        let run = Run::new(&site, Keys::new("async").without_queues(), 1);
        let (group, is_in_group) = (run.watcher.latest().groups.remove(0), first_group(&run));
        let is_stranded = |it: &Operation| is_from_first_proxy(it) && is_in_group(it) && is_append(it);
        let (cut_at, stopped_at) = run.with_clients(|| {
            run.await_operations("writes", 10, |it| is_stranded(it) && it.is_acknowledged());
            // The proxy still reaches the other groups, so that its clients are not held up by them.
            let (minority, proxy) = (vec![site.part_at(&group.primary).ip()], &site.proxies[0]);
            let majority = site.others(&[minority[0], proxy.ip()]);
            let deafen = Cut::both_ways(vec![proxy.ip()], site.dashboards.iter().map(Part::ip).collect());
            site.insist("group set g1 --down-after 1s");
            site.network.set_cuts(&[Cut::both_ways(minority, majority), deafen].concat());
            let cut_at = run.began.elapsed();
            let metrics = || http::get(&proxy.second_address(), "/metrics");
            wait_until("the proxy to stop", || metrics().metric("slotway_proxy_cut_off_groups") >= 1.0);
            wait_until("the failover", || run.watcher.latest().groups[0].primary != group.primary);
            site.insist("group set g1 --down-after 600s");
            run.await_operations("a refusal", 1, |it| is_stranded(it) && it.is_refused());
            let stopped_at = run.began.elapsed();
            run.await_operations("more refusals", 5, |it| is_stranded(it) && it.is_refused());
            site.network.set_cuts(&[]);
            run.await_health();
            (cut_at, stopped_at)
        });
        run.await_end_of_transactions();
        let verdict = judge(&run.finish(&site.proxies[1]), &Kind::OF_LOSS);
        let lost = verdict.anomalies.iter().filter(|anomaly| anomaly.kind == Kind::Lost);
        let lost = Vec::from_iter(
            lost.filter_map(|anomaly| anomaly.operation.as_ref()).filter(|it| is_stranded(it)),
        );
        let last = lost.iter().map(|it| it.time.start).max().expect("writes are lost until the proxy stops");
        eprintln!(
            "{} appends were lost, the last {:.1?} after the cut",
            lost.len(),
            last.saturating_sub(cut_at)
        );
        assert!(last < stopped_at, "a write was lost after the proxy had stopped");
    });
}

/// The proxy has given the write up, so it acknowledges the hold and is not fenced.
#[test]
fn a_write_that_was_given_up_does_not_arrive_after_its_slot_has_moved() {
    isolated(|| {
        let site = Site::start(Backend::Redis, "async");
        forbid_failovers(&site);
        let run = Run::new(&site, Keys::new("late"), 1);
        let (slot, proxy) = (key_slot(b"late"), &site.proxies[0]);
        let mut groups = run.watcher.latest().groups;
        groups.sort_by_key(|group| group.slots.iter().any(|range| range.slots().contains(&slot)));
        let (source, target) = (site.part_at(&groups[GROUPS - 1].primary), &groups[0].name);

        let mut client = Client::connect(&proxy.address());
        client.eventually("GET late", Null);
        site.network.set_cuts(&[Cut { from: vec![proxy.ip()], to: vec![source.ip()] }]);
        client.expect("SET late v", Error("outcome unknown"));
        site.insist(format!("move --slots {slot}-{slot} --to {target} --yes"));
        site.network.set_cuts(&[]);
        wait_until("the proxy's host to have nothing left to send", || !proxy.has_lingering_sockets());
        Client::connect(&source.address()).expect("GET late", Null);
    });
}

/// Has eight clients of two proxies make 300 transactions each, with no pause.
fn busy_transactions(cross_slot: &str) -> History {
    let cluster =
        Cluster::builder(Backend::Redis).proxies(2).proxy_flags(&["--cross-slot", cross_slot]).start();
    let began = Instant::now();
    let transactions = thread::scope(|scope| {
        let clients = Vec::from_iter((0..8).map(|id| {
            let mut client = Transactor::new("k", id, cluster.proxies[id % 2].address(), began, 1);
            scope.spawn(move || Vec::from_iter((0..300).filter_map(|_| client.step())))
        }));
        Vec::from_iter(clients.into_iter().flat_map(|client| client.join().unwrap()))
    });
    let lists = transactions::read_lists(&mut cluster.client(), transactions::keys(&transactions).iter());
    History { transactions, lists: lists.unwrap(), ..History::default() }
}

#[test]
fn the_checker_finds_cycles_with_spread_and_none_with_atomic() {
    wait_until("a cycle", || check(&busy_transactions("spread")).counts().contains_key(&Kind::Cycle));
    let history = busy_transactions("atomic");
    judge(&history, &[]);
    let has_ended_well =
        |outcome: &Outcome| [Outcome::Null, Outcome::Refused("WATCH".into())].contains(outcome);
    assert_eq!(history.transactions.iter().filter(|it| has_ended_well(&it.outcome)).count(), 2400);
}
