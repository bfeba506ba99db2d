//! Inflicts faults, and takes them back.

mod mix_ups;

use std::collections::{BTreeMap, HashSet};
use std::net::Ipv4Addr;

use slotway_harness::Process;
use slotway_protocol::slot::{SLOT_COUNT, key_slot};
use slotway_topology::api::{ServerState, Status};

use crate::network::Cut;
use crate::run::Run;
use crate::schedule::{Direction, Fault, Target};
use crate::site::Part;
use mix_ups::MixedUp;

pub struct Nemesis<'a> {
    /// How many faults of each kind there have been.
    pub counts: BTreeMap<&'static str, usize>,
    run: &'a Run<'a>,
    killed: Vec<&'a Part>,
    frozen: Vec<&'a Part>,
    cuts: Vec<Cut>,
    /// Admin commands, which may be refused or never answered. They are ended with their round.
    commands: Vec<Process>,
    /// The run ids of the servers that were killed.
    dead_runs: HashSet<String>,
    mixed_up: MixedUp<'a>,
}

impl<'a> Nemesis<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        let (counts, killed, frozen, cuts, commands, dead_runs, mixed_up) = Default::default();
        Self { counts, run, killed, frozen, cuts, commands, dead_runs, mixed_up }
    }

    pub fn inflict(&mut self, fault: &Fault) {
        let (site, status) = (self.run.site, self.run.watcher.latest());
        let ips = |targets: &[Target]| Vec::from_iter(targets.iter().map(|it| self.find(*it, &status).ip()));
        let (kind, detail) = match *fault {
            Fault::MixUp(mix_up) => self.mix_up(mix_up),
            Fault::Kill(target) | Fault::Restart(target) | Fault::Freeze(target) => {
                let part = self.find(target, &status);
                (self.stop(part, fault), part.name.clone())
            }
            Fault::Isolate(ref targets, direction) => {
                self.cut(ips(targets), site.others(&ips(targets)), direction)
            }
            Fault::Cut(one, ref others, direction) => self.cut(ips(&[one]), ips(others), direction),
            Fault::Move { key, width, group } => {
                ("move", self.command(self.move_command(key, width, group) + " --detach"))
            }
            Fault::Failover { group } => {
                ("planned failover", self.command(format!("failover g{} --yes", group + 1)))
            }
        };
        *self.counts.entry(kind).or_default() += 1;
        self.run.say(format_args!("{kind}: {detail} ({fault:?})"));
    }

    /// Ends every fault.
    pub fn relent(&mut self) {
        self.commands.clear();
        if !std::mem::take(&mut self.cuts).is_empty() {
            self.run.site.network.set_cuts(&[]);
        }
        self.frozen.drain(..).for_each(|part| part.process.thaw());
        self.killed.drain(..).for_each(|part| part.process.respawn());
        self.end_mix_up();
        self.run.say(format_args!("the faults end"));
    }

    /// Moves the slots around one of the clients' keys to `group` or, if it has that key, to the next.
    fn move_command(&self, key: usize, width: u16, group: usize) -> String {
        let (keys, groups) = (self.run.keys.all(), self.run.watcher.latest().groups);
        let slot = key_slot(keys[key % keys.len()].as_bytes());
        let (first, last) = (slot.saturating_sub(width), (slot + width).min(SLOT_COUNT as u16 - 1));
        let owns = groups[group].slots.iter().any(|range| range.slots().contains(&slot));
        let to = &groups[(group + usize::from(owns)) % groups.len()].name;
        format!("move --slots {first}-{last} --to {to} --yes")
    }

    fn find(&self, target: Target, status: &Status) -> &'a Part {
        let site = self.run.site;
        match target {
            Target::Primary { group } => site.part_at(&status.groups[group].primary),
            Target::Replica { group, index } => {
                let servers = Vec::from_iter(status.groups[group].servers());
                site.part_at(servers[(1 + index) % servers.len()])
            }
            Target::Dashboard(place) => {
                site.part_at(&status.dashboards[place % status.dashboards.len()].address)
            }
            Target::Proxy(index) => &site.proxies[index],
            Target::Etcd(index) => &site.etcd[index],
        }
    }

    fn stop(&mut self, part: &'a Part, fault: &Fault) -> &'static str {
        if self.killed.iter().chain(&self.frozen).any(|stopped| stopped.name == part.name) {
            return self.cut(vec![part.ip()], self.run.site.others(&[part.ip()]), Direction::Both).0;
        }
        assert!(part.process.is_running(), "{} has ended by itself", part.name);
        if matches!(fault, Fault::Freeze(_)) || !self.may_kill(part) {
            part.process.freeze();
            self.frozen.push(part);
            "freeze"
        } else if matches!(fault, Fault::Restart(_)) {
            part.process.respawn();
            "restart"
        } else {
            part.process.kill();
            self.killed.push(part);
            "kill"
        }
    }

    /// Two copies of a write are promised, in memory. So a server loses its memory only while its group is
    /// whole, and is frozen instead otherwise.
    fn may_kill(&mut self, part: &Part) -> bool {
        if !self.run.site.servers.iter().any(|server| server.name == part.name) {
            return true;
        }
        let Some(status) = self.run.watcher.look() else { return false };
        let Some(own) = status.servers.iter().find(|server| server.address == part.named_address()) else {
            return false;
        };
        let is_whole = status.servers.iter().filter(|server| server.group == own.group).all(|server| {
            server.state == ServerState::Up
                && server.replication.as_ref().is_some_and(|seen| !self.dead_runs.contains(&seen.run_id))
        });
        let has_copy =
            status.groups.iter().any(|group| group.name == own.group && !group.replicas.is_empty());
        is_whole && has_copy && self.dead_runs.insert(own.replication.clone().unwrap_or_default().run_id)
    }

    fn cut(
        &mut self,
        near: Vec<Ipv4Addr>,
        far: Vec<Ipv4Addr>,
        direction: Direction,
    ) -> (&'static str, String) {
        let detail = if far.len() > 3 { format!("{near:?}") } else { format!("{near:?} from {far:?}") };
        let [outward, inward] = Cut::both_ways(near, far);
        let (kind, cuts) = match direction {
            Direction::Both => ("cut", vec![outward, inward]),
            Direction::Outward => ("one-way cut", vec![outward]),
            Direction::Inward => ("one-way cut", vec![inward]),
        };
        self.cuts.extend(cuts);
        self.run.site.network.set_cuts(&self.cuts);
        (kind, detail)
    }

    fn command(&mut self, line: String) -> String {
        self.commands.push(Process::start(&line, self.run.site.admin_command(&line)));
        line
    }
}
