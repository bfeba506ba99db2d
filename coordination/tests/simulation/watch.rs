//! The probing that every observer does.

use std::time::{Duration, Instant};

use slotway_coordination::detector::{FailureDetector, Suspicion};
use slotway_coordination::presence::Suspects;
use slotway_topology::Topology;
use slotway_topology::api::{Observer, Report};

use crate::messages::Body;
use crate::network::index;
use crate::world::{DOWN_AFTER, World, ms};

const REPORT_INTERVAL: Duration = ms(1000);

/// An observer's failure detectors for whichever servers it takes for the primaries.
#[derive(Default)]
pub struct Watch {
    /// By group, each with its address.
    detectors: Vec<(usize, FailureDetector)>,
    pub suspects: Suspects,
    /// When it last reported, to which term, and what.
    reported: Option<(Instant, u64, Suspects)>,
}

impl World<'_> {
    pub fn probe_primaries(&self, node: usize, watch: &mut Watch, topology: &Topology) {
        watch.suspects.clear();
        for (position, group) in topology.groups.iter().enumerate() {
            let place = index(&group.primary);
            let fresh = || (place, FailureDetector::new(DOWN_AFTER, self.now));
            match watch.detectors.get_mut(position) {
                None => watch.detectors.push(fresh()),
                Some(known) if known.0 != place => *known = fresh(),
                Some(_) => {}
            }
            let detector = &mut watch.detectors[position].1;
            detector.asked(self.now);
            match self.is_alive_to(node, place) {
                Some(true) => detector.answered(),
                is_alive => detector.failed(is_alive.is_some()),
            }
            watch.suspects.extend(detector.verdict(self.now).map(|it| (group.primary.clone(), it)));
        }
    }

    /// Reports to the leader if there is news, and once a second regardless.
    pub fn report(&mut self, node: usize, watch: &mut Watch, observer: impl FnOnce() -> Observer) {
        let Some((to, term)) = self.leader.as_ref().map(|leader| (leader.node, leader.term)) else { return };
        let is_known = |(at, told, suspects): &(Instant, u64, Suspects)| {
            self.now - *at < REPORT_INTERVAL && *told == term && *suspects == watch.suspects
        };
        if !watch.reported.as_ref().is_some_and(is_known) {
            watch.reported = Some((self.now, term, watch.suspects.clone()));
            let suspects =
                watch.suspects.iter().map(|(address, it)| (address.clone(), *it == Suspicion::Down));
            self.send(node, to, Body::Report(Report { observer: observer(), suspects: suspects.collect() }));
        }
    }
}
