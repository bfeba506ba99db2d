//! Tells operators of the commands that crossed groups, and of those that were refused.

use std::cell::RefCell;
use std::time::Instant;

use hashbrown::HashMap;
use slotway_protocol::Request;
use slotway_protocol::command::Command;

use crate::base::fault::Fault;
use crate::metrics::slow_log::SlowEntry;
use crate::process::now_unix_ms;
use crate::session::Session;

/// A thread logs one refusal of each command in this time.
const LOG_INTERVAL_SECONDS: u64 = 60;

thread_local! {
    /// When each command's refusal was last logged.
    static LOGGED_AT: RefCell<HashMap<&'static str, u64>> = RefCell::default();
}

/// Reports the `request` that has just ended, if it locked slots.
pub fn note_locks<'a>(
    session: &Session,
    request: Request<'_>,
    began: Instant,
    keys: impl Iterator<Item = &'a [u8]>,
) {
    let (client, process) = (&session.client, session.process());
    let Some(waited_us) = client.lock_wait_us.take() else { return };
    let rule = slotway_topology::prefixes::rule_for(keys);
    process.metrics.locked_prefixes.count(rule.as_deref());
    let elapsed = began.elapsed();
    if client.thread.slow_watch.is_slow(elapsed) {
        let rule = rule.map(|rule| format!("; prefixes {rule}")).unwrap_or_default();
        let remark = format!("across groups; waited {waited_us} us for its slots{rule}");
        process.metrics.slow_log.add(SlowEntry {
            id: process.next_serial(),
            unix_seconds: now_unix_ms() / 1000,
            elapsed_us: elapsed.as_micros() as u64,
            arguments: SlowEntry::arguments(request, &remark),
            client_address: client.peer.to_string(),
            client_name: client.profile.borrow().name.clone(),
        });
    }
}

/// Counts and logs `fault`, if it is a refusal.
pub fn note_refusal(
    session: &Session,
    command: Option<&'static Command>,
    request: Request<'_>,
    fault: &Fault,
) {
    let Some(reason) = fault.refusal_reason() else { return };
    session.process().metrics.refused_commands.with_label_values(&[reason]).inc();
    let (name, now) = (command.map_or("", |it| it.name), session.client.thread.now_seconds());
    let is_due = |logged_at: &mut HashMap<_, _>| {
        let is_due = logged_at.get(name).is_none_or(|at| now >= at + LOG_INTERVAL_SECONDS);
        is_due.then(|| logged_at.insert(name, now)).is_some()
    };
    // ACL LOG has the others.
    if !["auth", "acl"].contains(&reason) && LOGGED_AT.with_borrow_mut(is_due) {
        // The error for an unknown command quotes its arguments.
        let cause = if reason == "unknown_command" { "no such command".into() } else { fault.cause() };
        let command = String::from_utf8_lossy(&request.arg(0)[..request.arg(0).len().min(32)]);
        tracing::info!(?command, client = %session.client.peer, cause, "refused a command");
    }
}
