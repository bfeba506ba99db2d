//! HSCAN, SSCAN and ZSCAN, whose cursors mean nothing to another server.
//!
//! A cursor is marked with the server that gave it, and starts over on any other: after a move or a failover it
//! would skip members. The mark is in high bits that servers ignore, so a marked cursor also works where it is
//! passed on unread, in a transaction or a script. So does an unmarked one from there.

use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::slot::key_slot;
use slotway_protocol::{Request, encode, reply};

use crate::base::arguments::unsigned;
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, build};
use crate::session::Pass;
use slotway_coordination::proxy::Routes;

/// With the 15 bits of a mark above it, a cursor stays within what JavaScript counts exactly.
const MARK_SHIFT: u32 = 38;

#[inline]
pub fn is_collection_scan(command: &Command) -> bool {
    matches!(command.id, CommandId::Hscan | CommandId::Sscan | CommandId::Zscan)
}

/// Never zero.
fn mark(routes: &Routes, group: u16) -> u64 {
    routes.group(group).map_or(0, |group| u64::from(key_slot(group.primary.as_bytes()))) + 1
}

pub(super) async fn run(pass: &Pass<'_>, group: u16, request: Request<'_>) -> Outcome {
    let Some(given) = unsigned(request.arg(2)) else {
        return pass.call(group, request.bytes(), Effect::SlowRead).await;
    };
    loop {
        let current = mark(&pass.groups.gate.routes(), group);
        let is_usable = [0, current].contains(&(given >> MARK_SHIFT));
        let cursor = if is_usable { given % (1 << MARK_SHIFT) } else { 0 }.to_string();
        let mut args: Vec<_> = request.args().collect();
        args[2] = cursor.as_bytes();
        let page = pass.call(group, &build(|out| encode::command(out, &args)), Effect::SlowRead).await?;
        if reply::is_error(&page) {
            return Ok(page);
        }
        // A read that waited out a failover was answered by the new primary.
        if mark(&pass.groups.gate.routes(), group) != current {
            continue;
        }
        let [next, members] = fault::elements(&page)?[..] else { return Err(Fault::unexpected_reply()) };
        let next = reply::string(next).and_then(unsigned).ok_or_else(Fault::unexpected_reply)?;
        let is_markable = (1..1 << MARK_SHIFT).contains(&next);
        return Ok(build(|out| {
            encode::array(out, 2);
            encode::bulk(out, if is_markable { next | current << MARK_SHIFT } else { next }.to_string());
            out.extend_from_slice(members);
        }));
    }
}
