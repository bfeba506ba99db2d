//! Sends and receives the letters about locks, and finds out which proxies have stopped answering.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use slotway_coordination::locks::Table;
use slotway_protocol::reply;
use slotway_topology::api::MemberReport;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::shared::Locks;
use crate::backend::ReplyTarget;
use crate::peers::{Letter, Post};

const TICK: Duration = Duration::from_millis(100);
/// How often a proxy that is not yet a member looks whether it can hear the others.
const JOINING_LOOK_INTERVAL: Duration = Duration::from_millis(2);

/// Runs until the process ends. The first thread calls it.
pub async fn carry_letters(locks: Arc<Locks>, post: Rc<Post>, mut notices: mpsc::Receiver<Letter>) {
    // The group by which each proxy's latest letter came, which is therefore known to work.
    let mut ways: HashMap<String, u16> = HashMap::new();
    let (mut next_tick, mut ticks, mut arrived) = (Instant::now(), 0, Vec::new());
    let mut timer = std::pin::pin!(sleep_until(next_tick));
    loop {
        let is_timer = tokio::select! {
            biased;
            () = &mut timer => true,
            _ = notices.recv_many(&mut arrived, usize::MAX) => false,
            () = locks.has_letters.notified() => false,
        };
        if !arrived.is_empty() {
            let letters = arrived.drain(..).filter_map(|notice| {
                ways.entry_ref(&notice.heading.from).insert(notice.group);
                Some((notice.heading.from, serde_json::from_slice(&notice.body).ok()?))
            });
            let letters = Vec::from_iter(letters);
            locks
                .advance(|table| letters.into_iter().for_each(|(from, letter)| table.receive(&from, letter)));
        }
        if is_timer && Instant::now() >= next_tick {
            (next_tick, ticks) = (Instant::now() + TICK, ticks + 1);
            locks.change(Table::tick);
            locks.read(|table| ways.retain(|id, _| table.knows(id)));
        }
        let is_joining = locks.read(Table::is_joining);
        if is_timer || is_joining {
            let is_listening = report(&locks, &post);
            let is_waiting = is_joining && !is_listening;
            timer.as_mut().reset(if is_waiting { Instant::now() + JOINING_LOOK_INTERVAL } else { next_tick });
        }
        for (to, letter) in locks.change(Table::take_letters) {
            // A letter may have been lost on its way, so each reminder tries another.
            let known = ways.get(&to).copied().filter(|&group| !letter.is_reminder && post.is_usable(group));
            let Some(group) = known.or_else(|| post.usable_groups().iter().cycle().nth(ticks % 6).copied())
            else {
                continue;
            };
            let target = if letter.is_reminder { note_reminder(&locks, &to) } else { ReplyTarget::Nobody };
            post.send_notice(
                group,
                &to,
                &serde_json::to_vec(&letter).expect("a letter is plain data"),
                target,
            );
        }
    }
}

fn note_reminder(locks: &Arc<Locks>, to: &str) -> ReplyTarget {
    let (locks, to) = (locks.clone(), to.to_owned());
    ReplyTarget::on_reply(move |reply| {
        if let Some(receivers) = reply::integer(reply) {
            locks.change(|table| table.reminded(&to, receivers > 0));
        }
    })
}

/// Updates what the dashboard is told, and returns whether this proxy can hear the others.
fn report(locks: &Locks, post: &Post) -> bool {
    let mut new = MemberReport::default();
    (new.silent, new.stuck) = locks.read(|table| (table.silent_members(), table.stuck_members()));
    let is_listening = locks.read(Table::member_since).is_some() || !post.usable_groups().is_empty();
    new.is_listening = is_listening;
    locks.report.send_if_modified(|report| std::mem::replace(report, new) != *report);
    is_listening
}
