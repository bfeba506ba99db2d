//! How a thread's dealers hear from the servers, and from other proxies.
//!
//! For each group it has one tracked connection for each database in use, on which dealers also pop, and one that is
//! subscribed to the proxies' channel. They cannot be the same, because a server limits the replies to a subscriber.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use slotway_link::Info;
use slotway_protocol::{OwnedRequest, reply};
use slotway_topology::INTERNAL_PREFIX;
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::Home;
use super::bell::Signal;
use super::dealer::Dealer;
use super::queue::{Kind, Name};
use super::turns::Ask;
use crate::backend::{Connection, ConnectionSet, Observer, ReplyTarget, Spec};
use crate::base::arguments;
use crate::base::effect::Effect;
use crate::base::fault::request;
use crate::base::version::Version;
use crate::listeners::invalidation::Invalidation;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// The connections are closed after so many sweeps with no queue, and a database's after so many with none in it.
const MAX_IDLE_SWEEPS: u32 = 10;
/// The commands that can end a wait and that tracking does not report, as INFO names them. Redis 6.2 counts all of
/// XGROUP together.
const UNREPORTED: [&str; 3] = ["cmdstat_swapdb", "cmdstat_xgroup|destroy", "cmdstat_xgroup"];

#[derive(Default)]
pub(super) struct Reports {
    dealers: Rc<Dealers>,
    /// By database, each with the number of sweeps that have found no queue there.
    tracked: RefCell<HashMap<u8, (Rc<ConnectionSet>, u32)>>,
    subscribed: RefCell<Option<Rc<ConnectionSet>>>,
    /// How often each group's primary had run each of [`UNREPORTED`].
    unreported: RefCell<HashMap<u16, [u64; 3]>>,
    is_sweeping: Cell<bool>,
}

/// By key.
#[derive(Default)]
struct Dealers(RefCell<HashMap<Vec<u8>, Vec<Rc<Dealer>>>>);

impl Dealers {
    fn signal(&self, signal: Signal, is_chosen: impl Fn(&Dealer) -> bool) {
        self.0
            .borrow()
            .values()
            .flatten()
            .filter(|it| is_chosen(it))
            .for_each(|it| it.queue.bell.ring(signal));
    }

    fn changed(&self, database: u8, key: &[u8]) {
        let dealers = self.0.borrow();
        let chosen = dealers.get(key).into_iter().flatten().filter(|it| it.queue.name.database == database);
        chosen.for_each(|dealer| dealer.queue.bell.ring(Signal::Changed));
    }
}

impl Dealer {
    fn is_on(&self, group: u16) -> bool {
        self.reporter.get().is_some_and(|(reporter, _)| reporter == group)
    }
}

impl Reports {
    pub fn add(&self, home: &Rc<Home>, dealer: &Rc<Dealer>) {
        self.dealers.0.borrow_mut().entry(dealer.queue.name.key.clone()).or_default().push(dealer.clone());
        if !self.is_sweeping.replace(true) {
            spawn_local(sweep(home.clone()));
        }
    }

    /// The connection on which reads of `database` are tracked.
    pub fn connection(&self, home: &Home, database: u8, group: u16) -> Rc<Connection> {
        self.subscribed(home, group);
        let new = || {
            let observer = Rc::new(Tracked { dealers: self.dealers.clone(), database });
            (home.backends.observed(Spec { database, ..Spec::LISTENING }, observer, false), 0)
        };
        self.tracked.borrow_mut().entry(database).or_insert_with(new).0.to(group)
    }

    fn subscribed(&self, home: &Home, group: u16) -> Rc<Connection> {
        let new = || {
            let (dealers, own_id) = (self.dealers.clone(), home.thread.process.identity.id.clone());
            home.backends.observed(Spec::LISTENING, Rc::new(Subscribed { dealers, own_id }), false)
        };
        self.subscribed.borrow_mut().get_or_insert_with(new).to(group)
    }

    /// Stands in for a report that the server will not send.
    pub fn changed(&self, database: u8, key: &[u8]) {
        self.dealers.changed(database, key);
    }

    /// Sends `ask` to the other proxies that wait for the key of `name`.
    pub fn tell(&self, home: &Home, group: u16, name: &Name, ask: Ask) {
        let connection = self.subscribed(home, group);
        // PUBLISH is replicated, so during a failover it would put the old primary ahead of the new.
        if !connection.is_open() || home.gate.routes().is_failing_over(group) {
            return;
        }
        let (losses, length_ms) = (ask.losses.to_string(), ask.length.as_millis().to_string());
        let message = request!(home.thread.process.identity.id, losses, length_ms, name.key, label(name));
        let publish = request!("PUBLISH", channel(), message);
        connection.send(&[&publish], 0, Effect::Read, ReplyTarget::Nobody);
    }
}

pub fn channel() -> Vec<u8> {
    [INTERNAL_PREFIX, b"waiters"].concat()
}

/// Has every proxy look at all the keys that it awaits on the group which is sent this. That must not be failing over.
pub fn look_again_request() -> Vec<u8> {
    request!("PUBLISH", channel(), "")
}

/// Tells the queues of one key apart.
fn label(name: &Name) -> Vec<u8> {
    let (kind, consumer_group): (_, &[u8]) = match &name.kind {
        Kind::List => ("list", b""),
        Kind::SortedSet => ("zset", b""),
        Kind::Stream => ("stream", b""),
        Kind::ConsumerGroup(name) => ("group", name),
    };
    [format!("{} {kind} ", name.database).as_bytes(), consumer_group].concat()
}

/// Forgets unused queues and looks for unreported changes, until the thread has long had no queue.
async fn sweep(home: Rc<Home>) {
    let (reports, mut idle_sweeps) = (&home.reports, 0);
    while idle_sweeps < MAX_IDLE_SWEEPS {
        sleep(SWEEP_INTERVAL).await;
        let (mut dealers, mut groups) = (reports.dealers.0.borrow_mut(), HashSet::new());
        dealers.retain(|_, dealers| {
            let closed = dealers.extract_if(.., |it| home.queues.close_if_unused(&it.queue));
            closed.for_each(|dealer| dealer.queue.bell.ring(Signal::Closed));
            groups.extend(dealers.iter().filter_map(|it| it.reporter.get()).map(|(group, _)| group));
            !dealers.is_empty()
        });
        idle_sweeps = if dealers.is_empty() { idle_sweeps + 1 } else { 0 };
        let in_use: HashSet<u8> = dealers.values().flatten().map(|it| it.queue.name.database).collect();
        drop(dealers);
        reports.tracked.borrow_mut().retain(|database, (_, idle_sweeps)| {
            *idle_sweeps = if in_use.contains(database) { 0 } else { *idle_sweeps + 1 };
            *idle_sweeps < MAX_IDLE_SWEEPS
        });
        let connections = groups.into_iter().map(|group| reports.subscribed(&home, group));
        for connection in connections.filter(|it| it.is_open() && it.is_idle()) {
            spawn_local(find_unreported(home.clone(), connection));
        }
    }
    drop((reports.tracked.take(), reports.subscribed.take(), reports.dealers.0.take()));
    reports.is_sweeping.set(false);
}

/// One question stands for all the keys on a server, however many they are.
async fn find_unreported(home: Rc<Home>, connection: Rc<Connection>) {
    let Ok(reply) = connection.call(&request!("INFO", "commandstats"), Effect::Read).await else { return };
    let Some(info) = reply::string(&reply).map(Info::new) else { return };
    let calls = |name| info.field(name)?.strip_prefix("calls=")?.split(',').next()?.parse().ok();
    let (group, now) = (connection.group, UNREPORTED.map(|name| calls(name).unwrap_or(0)));
    let before = home.reports.unreported.borrow_mut().insert(group, now).unwrap_or_default();
    if before != now {
        let is_concerned =
            |it: &Dealer| before[0] != now[0] || matches!(it.queue.name.kind, Kind::ConsumerGroup(_));
        home.reports.dealers.signal(Signal::Look, |it| it.is_on(group) && is_concerned(it));
    }
}

struct Tracked {
    dealers: Rc<Dealers>,
    database: u8,
}

impl Observer for Tracked {
    /// Redis 6.2 would put the report of a pop in the middle of its reply. Later versions do not, but with NOLOOP they
    /// keep quiet about every key that they evict or stop tracking during a command of this connection.
    fn setup(&self, version: Version, _side_id: Option<i64>) -> Option<OwnedRequest> {
        let no_loop = (version < Version::REDIS_7).then_some("NOLOOP");
        Some(OwnedRequest::from_args(&Vec::from_iter(
            ["CLIENT", "TRACKING", "ON"].into_iter().chain(no_loop),
        )))
    }

    fn connected(&self, _connection: &Connection) {
        self.missed();
    }

    fn notice(&self, connection: &Connection, message: &[u8]) -> bool {
        match Invalidation::parse(message) {
            Some(Invalidation::Keys(keys)) => {
                keys.iter().for_each(|key| self.dealers.changed(self.database, key))
            }
            Some(Invalidation::Everything) => {
                self.dealers.signal(Signal::Look, |it| it.is_on(connection.group))
            }
            None => {}
        }
        message[0] == b'>'
    }

    fn missed(&self) {
        self.dealers.signal(Signal::Doubt, |it| it.queue.name.database == self.database);
    }
}

struct Subscribed {
    dealers: Rc<Dealers>,
    own_id: String,
}

impl Subscribed {
    fn hear(&self, message: &[u8]) -> Option<()> {
        let mut fields = reply::elements(message)?.filter_map(reply::string);
        fields.next().filter(|&id| id != self.own_id.as_bytes())?;
        let losses = arguments::unsigned(fields.next()?)?.try_into().ok()?;
        let length = arguments::milliseconds(fields.next()?).ok()?;
        let (dealers, key, wanted) = (self.dealers.0.borrow(), fields.next()?, fields.next()?);
        let dealer = dealers.get(key)?.iter().find(|it| label(&it.queue.name) == wanted)?;
        dealer.turns.hear(Ask { losses, length });
        Some(())
    }
}

impl Observer for Subscribed {
    fn setup(&self, _version: Version, _side_id: Option<i64>) -> Option<OwnedRequest> {
        Some(OwnedRequest::from_args(&[&b"SUBSCRIBE"[..], &channel()]))
    }

    fn notice(&self, connection: &Connection, message: &[u8]) -> bool {
        let is_push = message[0] == b'>';
        match reply::elements(message).filter(|_| is_push).and_then(|mut it| reply::string(it.nth(2)?)) {
            Some([]) => self.dealers.signal(Signal::Look, |it| it.is_on(connection.group)),
            Some(message) => _ = self.hear(message),
            None => {}
        }
        is_push
    }
}
