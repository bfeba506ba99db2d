//! Commands over a whole database.

use slotway_coordination::proxy::{Routes, Slots};
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, encode, reply};
use slotway_topology::INTERNAL_PREFIX;

use super::{key_count, stamp};
use crate::base::arguments::{self, unsigned};
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, build, bulk, integer, request};
use crate::listeners::key_waits;
use crate::routing::nodes::Share;
use crate::session::{Groups, Pass, Session};

const DEFAULT_SCAN_COUNT: usize = 10;
/// How many groups one SCAN call visits while it finds too few keys.
const MAX_GROUPS_PER_SCAN: usize = 16;
/// A scan that has had to start over takes longer strides, so that it ends before the next cut-over. This is
/// how many pages one call reads, by the number of restarts.
const PAGES_PER_SCAN: [usize; 4] = [1, 1, 10, 100];
const HURRIED_PAGE_KEYS: u64 = 1000;
const RANDOM_KEY_ROUNDS: usize = 8;
/// How many pages of one group RANDOMKEY reads when it has drawn only keys that are not shown.
const MAX_RANDOM_KEY_PAGES: usize = 1000;

/// A SCAN cursor. All of it is in the number, so any proxy can continue any other's scan.
#[derive(Debug, PartialEq)]
struct Cursor {
    /// The position among the groups that have keys.
    position: usize,
    /// That group's own cursor.
    inner: u64,
    /// How often the scan has started over, up to 3.
    restarts: usize,
}

impl Cursor {
    const POSITION_BITS: u32 = 12;
    const LAYOUT_BITS: u32 = 10;
    const RESTARTS_SHIFT: u32 = Self::POSITION_BITS + Self::LAYOUT_BITS;
    const INNER_SHIFT: u32 = Self::RESTARTS_SHIFT + PAGES_PER_SCAN.len().ilog2();

    /// Never zero, so that neither is a cursor.
    fn layout_tag(layout_version: u64) -> u64 {
        layout_version % ((1 << Self::LAYOUT_BITS) - 1) + 1
    }

    /// A cursor from another layout starts over: keys may have moved behind it, and a new primary orders
    /// them differently. SCAN may repeat keys but must not miss any.
    fn decode(number: u64, layout_version: u64) -> Self {
        let restarts = (number >> Self::RESTARTS_SHIFT) as usize % PAGES_PER_SCAN.len();
        if (number >> Self::POSITION_BITS) % (1 << Self::LAYOUT_BITS) != Self::layout_tag(layout_version) {
            let restarts = (restarts + usize::from(number != 0)).min(PAGES_PER_SCAN.len() - 1);
            return Self { position: 0, inner: 0, restarts };
        }
        Self {
            position: (number % (1 << Self::POSITION_BITS)) as usize,
            inner: number >> Self::INNER_SHIFT,
            restarts,
        }
    }

    /// The small fields are lowest, so that the number stays within what JavaScript counts exactly.
    fn encode(&self, layout_version: u64) -> Option<u64> {
        let inner =
            self.inner.checked_mul(1 << Self::INNER_SHIFT)? | (self.restarts as u64) << Self::RESTARTS_SHIFT;
        Some(inner | Self::layout_tag(layout_version) << Self::POSITION_BITS | self.position as u64)
    }
}

/// Decides which of a group's keys this client is shown.
struct View<'a> {
    cluster: &'a Groups,
    routes: &'a Routes,
    database: u8,
    share: Share,
    groups: Vec<u16>,
}

/// Runs a read of the whole keyspace. It holds up no freeze, and starts again if slots may have moved under it.
async fn read(session: &Session, command: impl AsyncFn(View<'_>) -> Outcome) -> Outcome {
    let run = async |pass: &Pass<'_>| {
        let (routes, database) = (&*pass.routes, session.database());
        let (share, groups) = (session.share(routes), routes.groups_of_database(database)?);
        command(View { cluster: pass.groups, routes, database, share, groups }).await
    };
    session.groups.run(Effect::Read, |_| Slots::All, run).await
}

impl View<'_> {
    /// A key on a group that does not own it cannot be read, so it is not listed either.
    fn is_live(&self, group: u16, key: &[u8]) -> bool {
        !key.starts_with(INTERNAL_PREFIX)
            && self.routes.owner_of_key(self.database, key).is_ok_and(|owner| owner == group)
    }

    /// Appends to `shown` the elements of the array `keys` that this client may see, and counts them.
    fn keep(&self, group: u16, keys: &[u8], shown: &mut Vec<u8>) -> Result<usize, Fault> {
        let visible = |key: &[u8]| self.is_live(group, key) && self.share.has_key(key);
        let mut kept = fault::elements(keys)?;
        kept.retain(|element| reply::string(element).is_some_and(visible));
        shown.extend(kept.concat());
        Ok(kept.len())
    }
}

pub(super) async fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    match command.id {
        CommandId::Scan => {
            let given = unsigned(request.arg(1)).ok_or_else(|| Fault::new("ERR invalid cursor"))?;
            read(session, async |view| scan(view, given, request).await).await
        }
        CommandId::Keys => read(session, async |view| keys(view, request).await).await,
        CommandId::Dbsize => read(session, async |view| size(view).await).await,
        _ => read(session, async |view| random_key(view).await).await,
    }
}

async fn scan(view: View<'_>, given: u64, request: Request<'_>) -> Outcome {
    let count = (2..request.len())
        .step_by(2)
        .rfind(|&at| request.arg_is(at, "count"))
        .and_then(|at| unsigned(request.get(at + 1)?));
    let layout_version = view.routes.topology.layout_version;

    let (mut cursor, mut shown, mut found) = (Cursor::decode(given, layout_version), Vec::new(), 0);
    let hurried = count.unwrap_or(0).max(HURRIED_PAGE_KEYS).to_string();
    let (mut pages_left, last_position) =
        (PAGES_PER_SCAN[cursor.restarts], cursor.position + MAX_GROUPS_PER_SCAN);
    while let Some(&group) = view.groups.get(cursor.position).filter(|_| cursor.position < last_position) {
        let inner = cursor.inner.to_string();
        let mut args: Vec<_> = request.args().collect();
        args[1] = inner.as_bytes();
        args.extend([&b"COUNT"[..], hurried.as_bytes()].into_iter().filter(|_| cursor.restarts > 0));
        let step = build(|out| encode::command(out, &args));
        let reply = view.cluster.ask(&[group], &step).await?.remove(0);
        let [next, keys] = fault::elements(&reply)?[..] else { return Err(Fault::unexpected_reply()) };
        cursor.inner = reply::string(next).and_then(unsigned).ok_or_else(Fault::unexpected_reply)?;
        cursor.position += usize::from(cursor.inner == 0);
        found += view.keep(group, keys, &mut shown)?;
        pages_left -= usize::from(cursor.inner != 0);
        let has_enough = found >= count.map_or(DEFAULT_SCAN_COUNT, |count| count as usize);
        if pages_left == 0 || (has_enough && cursor.restarts == 0) {
            break;
        }
    }
    let next = if cursor.position >= view.groups.len() { Some(0) } else { cursor.encode(layout_version) };
    let next = next.ok_or_else(|| Fault::new("ERR a server's SCAN cursor does not fit in 40 bits"))?;
    Ok(build(|out| {
        encode::array(out, 2);
        encode::bulk(out, next.to_string());
        encode::array(out, found);
        out.extend(shown);
    }))
}

async fn keys(view: View<'_>, request: Request<'_>) -> Outcome {
    let (mut shown, mut found) = (Vec::new(), 0);
    for (&group, keys) in view.groups.iter().zip(view.cluster.ask(&view.groups, request.bytes()).await?) {
        found += view.keep(group, &keys, &mut shown)?;
    }
    Ok([build(|out| encode::array(out, found)), shown].concat())
}

async fn size(mut view: View<'_>) -> Outcome {
    if view.routes.topology.is_moving_keys {
        view.groups = view.routes.all_groups()?;
        view.groups.retain(|&group| view.share.has_group(group));
        return integer(
            key_count::count(view.cluster, &view.groups, view.database..view.database + 1).await?[0],
        );
    }
    view.groups.retain(|&group| view.share.has_group(group));
    let sizes = fault::integers(&view.cluster.ask(&view.groups, &request!("DBSIZE")).await?)?;
    let stamps = stamp::key::count(view.cluster, &view.groups, view.database).await?;
    integer((sizes.into_iter().sum::<i64>() - stamps).max(0))
}

/// Each group offers a key, and is chosen in proportion to its size.
async fn random_key(view: View<'_>) -> Outcome {
    let sizes = fault::integers(&view.cluster.ask(&view.groups, &request!("DBSIZE")).await?)?;
    for _ in 0..RANDOM_KEY_ROUNDS {
        let offers = view.cluster.ask(&view.groups, &request!("RANDOMKEY")).await?;
        let (mut chosen, mut total) = (None, 0);
        for ((&group, offer), &size) in view.groups.iter().zip(&offers).zip(&sizes) {
            if let Some(key) = reply::string(offer).filter(|key| view.is_live(group, key)) {
                total += size.max(1);
                chosen = if fastrand::i64(0..total) < size.max(1) { Some(key) } else { chosen };
            }
        }
        match chosen {
            Some(key) => return bulk(key),
            None if offers.iter().all(|offer| reply::is_null(offer)) => return Ok(view.cluster.null()),
            None => {}
        }
    }
    for &group in &view.groups {
        if let Some(key) = find_live_key(&view, group).await? {
            return bulk(key);
        }
    }
    Ok(view.cluster.null())
}

/// Any key of `group` that is shown. In a small database, draw after draw can give one that is not.
async fn find_live_key(view: &View<'_>, group: u16) -> Result<Option<Vec<u8>>, Fault> {
    let mut cursor = b"0".to_vec();
    for _ in 0..MAX_RANDOM_KEY_PAGES {
        let step = request!("SCAN", cursor, "COUNT", HURRIED_PAGE_KEYS.to_string());
        let reply = view.cluster.ask(&[group], &step).await?.remove(0);
        let [next, keys] = fault::elements(&reply)?[..] else { return Err(Fault::unexpected_reply()) };
        let keys = fault::elements(keys)?.into_iter().filter_map(reply::string);
        let found = fastrand::choice(keys.filter(|key| view.is_live(group, key)).collect::<Vec<_>>());
        cursor = reply::string(next).ok_or_else(Fault::unexpected_reply)?.to_vec();
        if found.is_some() || cursor == b"0" {
            return Ok(found.map(Vec::from));
        }
    }
    Ok(None)
}

pub(super) async fn swap(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    if let (Ok(first), Ok(second)) =
        (arguments::database(request.arg(1)), arguments::database(request.arg(2)))
    {
        let routes = session.routes();
        let [first_slot, second_slot] =
            [first, second].map(|database| routes.topology.colocation.database_slot(database));
        if first_slot != second_slot {
            return Err(Fault::new(format!(
                "CROSSSLOT databases {first} and {second} have different colocation rules, so swapping them would \
                 leave keys outside their slots. See `slotway colocate list`"
            )));
        }
    }
    let outcome = stamp::key::keep_through(&session.groups, command, request).await;
    // Servers do not report what a swap has changed, and blocked clients would learn of it only at the next sweep.
    let mut groups = session.routes().all_groups().unwrap_or_default();
    groups.retain(|&group| !session.routes().is_failing_over(group));
    session.groups.ask_responsive(&groups, &key_waits::look_again_request()).await;
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_survives_within_its_layout_and_starts_over_outside_it() {
        let cursor = Cursor { position: 4095, inner: (1 << 40) - 1, restarts: 2 };
        for layout_version in [0, 1, 1022, 1023, u64::MAX - 1] {
            let number = cursor.encode(layout_version).unwrap();
            assert_eq!(Cursor::decode(number, layout_version), cursor);
            assert_eq!(
                Cursor::decode(number, layout_version + 1),
                Cursor { position: 0, inner: 0, restarts: 3 }
            );
        }
        assert_eq!(Cursor { position: 0, inner: 1 << 40, restarts: 0 }.encode(1), None);
    }
}
