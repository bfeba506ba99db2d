//! Faults that change who is who. Each costs a group the memory of one server at most, so no write may be lost.

use std::fs;
use std::path::Path;

use slotway_harness::{run, tools, wait_until};

use super::Nemesis;
use crate::schedule::{Misled, MixUp, Target};
use crate::site::Part;

const STRANGERS_KEYS: usize = 100;
/// How many slots on each side of a key move while the store's backup ages.
const MOVE_WIDTH: u16 = 500;

/// What the end of a round has to put right, and what later mix-ups build on.
#[derive(Default)]
pub struct MixedUp<'a> {
    exchanged: Option<[&'a Part; 2]>,
    /// Who has stale names, and for which two servers.
    misled: Option<(Vec<&'a Part>, [&'a Part; 2])>,
    /// The number of the store that is in use.
    store: usize,
}

fn copy_folder(from: &Path, to: &Path) {
    run(tools::on_path("cp").args(["--recursive", "--no-target-directory"]).args([from, to])).success();
}

/// The stranger's keys, and their values.
fn strangers_data() -> (Vec<String>, Vec<String>) {
    let named = |prefix: &str| Vec::from_iter((0..STRANGERS_KEYS).map(|number| format!("{prefix}{number}")));
    (named("stranger:"), named("value "))
}

impl<'a> Nemesis<'a> {
    /// Returns once the mix-up has taken effect, with its kind and whom it concerns.
    pub(super) fn mix_up(&mut self, mix_up: MixUp) -> (&'static str, String) {
        self.run.await_health();
        let status = self.run.watcher.latest();
        let find = |target: Target| self.find(target, &status);
        match mix_up {
            MixUp::Exchange(one, other) => ("exchanged addresses", self.exchange([one, other].map(find))),
            MixUp::Stranger(target) => ("stranger", self.exchange([find(target), self.stranger()])),
            MixUp::StaleNames(misled, one, other) => {
                ("stale names", self.mislead(misled, [one, other].map(find)))
            }
            MixUp::RestoredStore { key, group } => ("restored store", self.restore_store(key, group)),
            MixUp::RestoredDisk(target) => ("restored disk", self.restore_disk(find(target))),
            MixUp::Rewrite(target) => ("CONFIG REWRITE", self.rewrite(find(target))),
        }
    }

    pub(super) fn end_mix_up(&mut self) {
        let site = self.run.site;
        if let Some((misled, servers)) = self.mixed_up.misled.take() {
            misled.iter().for_each(|part| part.host.publish_names(None));
            // A dashboard must look the names up again by itself. Nothing tells a probe that it has the wrong server.
            servers.iter().for_each(|server| self.run.await_end_of_quarantine(server));
            disconnect(&misled, servers);
        }
        let Some(parts @ [place, other]) = self.mixed_up.exchanged.take() else { return };
        if self.is_stranger(other) {
            assert_stranger_is_untouched(place);
        }
        parts.iter().for_each(|part| part.process.kill());
        parts.iter().for_each(|part| site.start_server(part, part));
    }

    fn is_stranger(&self, part: &Part) -> bool {
        part.name == self.run.site.stranger.name
    }

    fn stranger(&self) -> &'a Part {
        let (site, (keys, values)) = (self.run.site, strangers_data());
        if !site.stranger.process.is_running() {
            site.start_server(&site.stranger, &site.stranger);
            let mut client = site.stranger.client();
            keys.iter().zip(&values).for_each(|(key, value)| client.ok(["SET", key, value]));
        }
        &site.stranger
    }

    fn kill_when_whole(&mut self, part: &Part) {
        wait_until("a whole group", || self.may_kill(part));
        part.process.kill();
    }

    fn exchange(&mut self, parts @ [one, other]: [&'a Part; 2]) -> String {
        for part in parts {
            part.client().ok("SAVE");
            self.kill_when_whole(part);
        }
        self.run.site.start_server(one, other);
        self.run.site.start_server(other, one);
        self.mixed_up.exchanged = Some(parts);
        parts.iter().filter(|part| !self.is_stranger(part)).for_each(|part| self.run.await_quarantine(part));
        format!("{} and {}", one.name, other.name)
    }

    fn mislead(&mut self, misled: Misled, parts @ [one, other]: [&'a Part; 2]) -> String {
        let (site, groups) = (self.run.site, self.run.watcher.latest().groups);
        let hosts = match misled {
            Misled::Dashboards => Vec::from_iter(&site.dashboards),
            Misled::Proxy(index) => vec![&site.proxies[index]],
            Misled::Replicas => {
                let group = groups.iter().find(|group| group.servers().any(|it| *it == one.named_address()));
                group.unwrap().replicas.iter().map(|address| site.part_at(address)).collect()
            }
        };
        // A group that has given a replica away has fewer servers than the schedule names.
        if one.name != other.name {
            hosts.iter().for_each(|part| part.host.publish_names(Some(parts.map(Part::ip))));
            disconnect(&hosts, parts);
            self.mixed_up.misled = Some((hosts, parts));
            if matches!(misled, Misled::Dashboards) {
                parts.iter().for_each(|part| self.run.await_quarantine(part));
            }
        }
        format!("{} and {}", one.name, other.name)
    }

    fn restore_store(&mut self, key: usize, group: usize) -> String {
        let (site, folder) = (self.run.site, tempfile::tempdir().unwrap());
        let backup = folder.path().join("backup").display().to_string();
        site.insist(["store", "copy", "--live", &site.store(self.mixed_up.store), &backup]);
        let forgotten = self.move_command(key, MOVE_WIDTH, group);
        site.insist(format!("{forgotten} --detach"));
        self.run.await_health();

        site.dashboards.iter().for_each(|part| part.process.kill());
        self.mixed_up.store += 1;
        let store = site.store(self.mixed_up.store);
        site.insist(["store", "copy", &backup, &store]);
        site.start_dashboards(&store);
        wait_until("the dashboard to find its store old", || {
            let report = self.run.watcher.check();
            report.is_some_and(|report| {
                report.faults.iter().any(|fault| fault.message.contains("store is behind"))
            })
        });
        self.run.await_progress();
        site.insist(format!("recover --yes {}", site.server_addresses()));
        format!("from before `{forgotten}`")
    }

    fn restore_disk(&mut self, part: &Part) -> String {
        let (folder, backup) = (part.process.folder(), tempfile::tempdir().unwrap());
        part.client().ok("SAVE");
        part.process.freeze();
        copy_folder(&folder, backup.path());
        part.process.thaw();
        self.run.await_progress();
        self.kill_when_whole(part);
        fs::remove_dir_all(&folder).unwrap();
        copy_folder(backup.path(), &folder);
        part.process.respawn();
        part.name.clone()
    }

    /// Nothing can fence a server that restarts before the dashboard has seen its file rewritten, so this waits.
    fn rewrite(&mut self, part: &Part) -> String {
        part.client().ok("CONFIG REWRITE");
        wait_until("the users to be saved as turned off", || {
            let file = fs::read_to_string(part.config_file()).unwrap();
            let users = Vec::from_iter(file.lines().filter(|line| line.starts_with("user slotway-")));
            !users.is_empty() && users.iter().all(|line| line.split(' ').any(|word| word == "off"))
        });
        self.kill_when_whole(part);
        part.process.respawn();
        part.name.clone()
    }
}

/// Closes the connections of `clients` to `servers`, so that they look the names up again.
fn disconnect(clients: &[&Part], servers: [&Part; 2]) {
    for mut server in servers.map(Part::client) {
        let listed = server.text("CLIENT LIST");
        let peers = listed.split_whitespace().filter_map(|field| field.strip_prefix("addr="));
        for peer in peers.filter(|peer| clients.iter().any(|it| peer.starts_with(&format!("{}:", it.ip())))) {
            server.integer(["CLIENT", "KILL", "ADDR", peer]);
        }
    }
}

/// Looks at the stranger while it has the address of `place`.
fn assert_stranger_is_untouched(place: &Part) {
    let (mut client, (keys, values)) = (place.client(), strangers_data());
    assert_eq!(client.info("role").as_deref(), Some("master"), "the stranger was made a replica");
    assert_eq!(client.integer("DBSIZE"), STRANGERS_KEYS as i64, "the stranger has lost or gained keys");
    keys.iter().zip(&values).for_each(|(key, value)| client.expect(["GET", key], value.as_str()));
    assert_eq!(client.call("ACL USERS").as_array().map(<[_]>::len), Some(1), "the stranger was given users");
}
