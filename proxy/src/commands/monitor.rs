//! MONITOR: every group's commands, from all proxies, in one stream.

use std::cell::Cell;
use std::rc::Rc;

use memchr::memmem;
use slotway_protocol::OwnedRequest;
use slotway_protocol::command::{Command, Flags, Route};
use slotway_topology::INTERNAL_PREFIX;
use slotway_topology::access::Role;

use crate::backend::{LaneSet, Observer, Spec};
use crate::client::{Client, Session};
use crate::fault::{Fault, Outcome, ok};

/// Proxies answer these themselves, so a server that logs one is being looked after rather than used.
const HOUSEKEEPING: [&str; 10] =
    ["auth", "client", "echo", "hello", "info", "ping", "replconf", "role", "select", "wait"];

pub struct Monitor {
    lines: Rc<Lines>,
    _lanes: Rc<LaneSet>,
}

struct Lines {
    client: Rc<Client>,
    ended: Cell<bool>,
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.lines.ended.set(true);
    }
}

pub(super) fn check_allowed(command: &Command) -> Result<(), Fault> {
    if command.flags.intersects(Flags::WRITE.with(Flags::READONLY))
        || matches!(command.route, Route::Script | Route::Publish)
    {
        return Err(Fault::new("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

pub(super) async fn start(session: &mut Session) -> Outcome {
    if session.in_exec {
        return Err(Fault::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if session.monitor.is_some() {
        return Ok(Vec::new());
    }
    session.worker.routes().all_groups()?;
    let lines = Rc::new(Lines { client: session.client.clone(), ended: Cell::new(false) });
    let lanes = LaneSet::observed(
        &session.worker,
        Spec { role: Role::Control, ..Spec::LISTENING },
        lines.clone(),
        true,
    );
    lanes.settled().await;
    session.monitor = Some(Monitor { lines, _lanes: lanes });
    session.client.profile.borrow_mut().monitoring = true;
    ok()
}

impl Observer for Lines {
    fn setup(&self, _side_id: Option<i64>) -> Option<OwnedRequest> {
        Some(OwnedRequest::from_args(&["MONITOR"]))
    }

    /// A line is `+<time> [<database> <origin>] "<command>" "<argument>"…`.
    fn notice(&self, line: &[u8]) -> bool {
        if !matches!(line, [b'+', b'0'..=b'9', ..]) {
            return false;
        }
        let mut quoted = line.split(|&byte| byte == b'"');
        let from_script = quoted.next().is_some_and(|origin| origin.ends_with(b" lua] "));
        let command = quoted.next().unwrap_or_default();
        let is = |name: &str| command.eq_ignore_ascii_case(name.as_bytes());
        let about_internals =
            (is("memory") || is("publish")) && memmem::find(line, INTERNAL_PREFIX).is_some();
        if !self.ended.get() && (from_script || !(about_internals || HOUSEKEEPING.into_iter().any(is))) {
            self.client.push(line);
        }
        true
    }
}
