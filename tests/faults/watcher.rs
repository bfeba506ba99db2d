//! Follows the dashboards' status, to know who has which role and when primaries changed.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use slotway_harness::PATIENCE;
use slotway_protocol::slot::key_slot;
use slotway_topology::Group;
use slotway_topology::api::{CHECK_ROUTE, CheckReport, STATUS_ROUTE, ServerState, Status};

use crate::history::{Time, Upheaval};
use crate::site::Site;

/// A frozen dashboard is passed over after this.
const TIMEOUT: Duration = Duration::from_millis(700);

/// Only what the upheavals need, as a long run has thousands.
struct Sample {
    time: Range<Time>,
    groups: Vec<Group>,
    /// The servers that were not both answering and in their roles.
    unsettled: Vec<String>,
}

pub struct Watcher<'a> {
    site: &'a Site,
    began: Instant,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    samples: Vec<Sample>,
    latest: Option<Status>,
    /// The dashboard to ask first.
    preferred: usize,
}

impl<'a> Watcher<'a> {
    pub fn new(site: &'a Site, began: Instant) -> Self {
        Self { site, began, seen: Mutex::default() }
    }

    /// GETs a route from the first dashboard that answers.
    pub fn get<T: DeserializeOwned>(&self, route: &str) -> Option<T> {
        self.get_within(route, TIMEOUT)
    }

    /// What `check` finds. It takes seconds on a busy machine, and one that is given up delays the next.
    pub fn check(&self) -> Option<CheckReport> {
        self.get_within(CHECK_ROUTE, PATIENCE / 4)
    }

    fn get_within<T: DeserializeOwned>(&self, route: &str, timeout: Duration) -> Option<T> {
        let (dashboards, preferred) = (&self.site.dashboards, self.seen.lock().unwrap().preferred);
        (preferred..preferred + dashboards.len()).find_map(|turn| {
            let address = dashboards[turn % dashboards.len()].address();
            let (mut stream, mut response) = (TcpStream::connect(&address).ok()?, String::new());
            stream.set_read_timeout(Some(timeout)).ok()?;
            stream.write_all(format!("GET {route} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).ok()?;
            stream.read_to_string(&mut response).ok()?;
            let answer = serde_json::from_str(response.split_once("\r\n\r\n")?.1).ok()?;
            self.seen.lock().unwrap().preferred = turn % dashboards.len();
            Some(answer)
        })
    }

    /// The status now, if there is a leader.
    pub fn look(&self) -> Option<Status> {
        let asked = self.began.elapsed();
        let status: Status = self.get(STATUS_ROUTE)?;
        let mut seen = self.seen.lock().unwrap();
        if seen.latest.as_ref().is_some_and(|latest| latest.epoch > status.epoch) {
            return None;
        }
        let unsettled =
            status.servers.iter().filter(|it| it.state != ServerState::Up).map(|it| it.address.clone());
        let (time, groups) = (asked..self.began.elapsed(), status.groups.clone());
        seen.samples.push(Sample { time, groups, unsettled: unsettled.collect() });
        seen.latest = Some(status.clone());
        Some(status)
    }

    /// The last status that was seen.
    pub fn latest(&self) -> Status {
        self.seen.lock().unwrap().latest.clone().expect("a run starts by looking")
    }

    /// How often a group was seen to have gained slots, and to have changed its primary as planned.
    pub fn planned_changes(&self) -> (usize, usize) {
        let samples = &self.seen.lock().unwrap().samples;
        let steps =
            || samples.array_windows().flat_map(|[before, after]| before.groups.iter().zip(&after.groups));
        let is_switch =
            |(was, is): &(&Group, &Group)| was.primary != is.primary && was.failovers == is.failovers;
        (
            steps().filter(|(was, is)| is.slot_count() > was.slot_count()).count(),
            steps().filter(is_switch).count(),
        )
    }

    /// When each of `keys` had its primary replaced.
    pub fn upheavals(&self, keys: &[String]) -> Vec<Upheaval> {
        let (samples, mut upheavals) = (&self.seen.lock().unwrap().samples, Vec::new());
        for (index, [before, after]) in samples.array_windows().enumerate() {
            for (was, is) in before.groups.iter().zip(&after.groups) {
                let is_planned = was.failovers == is.failovers;
                if is_planned && was.primary == is.primary {
                    continue;
                }
                // Any server of the group may have led it between the two samples.
                let settled_at = |server: &String| {
                    let settled =
                        samples[index + 1..].iter().find(|sample| !sample.unsettled.contains(server));
                    settled.map_or(Time::MAX, |sample| sample.time.end)
                };
                let end =
                    if is_planned { after.time.end } else { was.servers().map(settled_at).max().unwrap() };
                let has = |key: &&String| {
                    was.slots
                        .iter()
                        .chain(&is.slots)
                        .any(|range| range.slots().contains(&key_slot(key.as_bytes())))
                };
                let upheaval =
                    |key: &String| Upheaval { key: key.clone(), time: before.time.start..end, is_planned };
                upheavals.extend(keys.iter().filter(has).map(upheaval));
            }
        }
        upheavals
    }
}
