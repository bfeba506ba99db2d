//! Connections lent to one client at a time: a limited number for each group, and never a server's last.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use slotway_link::Info;
use slotway_protocol::reply;
use tokio::sync::{Mutex, Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::connection::{Connection, Mode, Spec};
use super::handshake::FULL;
use super::registry::{OwnedConnection, Registry};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, request};

const MAX_IDLE_SECONDS: u64 = 5;
/// Further WAITs share a connection.
const MAX_WAIT_CONNECTIONS: usize = 16;
/// A server that was short of connections is not asked for another for this long. It is also how long a client then
/// waits for one that is lent.
const SHORTAGE_PAUSE: Duration = Duration::from_secs(1);
/// The bounds on the tenth of a server's `maxclients` that pools leave to others.
const MIN_RESERVE: u64 = 32;
const MAX_RESERVE: u64 = 256;

/// What a connection is borrowed for. Those that may keep it for ever get only a share of the pool.
#[derive(Clone, Copy)]
pub enum Purpose {
    Watch,
    LargeWrite,
    /// It does not queue for a connection.
    Wait,
    BlockingModule,
}

/// Why no connection was lent.
#[derive(Clone)]
pub enum NotLent {
    /// The pool or the server is at its limit.
    Shortage(Fault),
    Outage(Fault),
}

impl From<NotLent> for Fault {
    fn from((NotLent::Shortage(fault) | NotLent::Outage(fault)): NotLent) -> Self {
        fault
    }
}

/// One thread's connections to one group.
pub struct Pool {
    registry: Rc<Registry>,
    group: u16,
    size: usize,
    permits: Arc<Semaphore>,
    wait_permits: Arc<Semaphore>,
    module_permits: Arc<Semaphore>,
    lent: Cell<usize>,
    /// Each with the time of its return, oldest first.
    idle: RefCell<Vec<(OwnedConnection, u64)>>,
    /// One is dialled at a time, so that a burst cannot run past the server's reserve.
    dialling: Mutex<()>,
    refusal: RefCell<Option<(Instant, NotLent)>>,
    /// Notified when a connection has been returned, or dialling has ended.
    changed: Notify,
}

impl Pool {
    pub fn new(registry: Rc<Registry>, group: u16) -> Self {
        let size = registry.context.thread.config().backend_pool_size;
        let permits = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        let (wait_permits, module_permits) =
            (permits(MAX_WAIT_CONNECTIONS.min(size / 4)), permits(size.div_ceil(2)));
        let (lent, idle, dialling, refusal, changed) = Default::default();
        let permits = permits(size);
        Self {
            registry,
            group,
            size,
            permits,
            wait_permits,
            module_permits,
            lent,
            idle,
            dialling,
            refusal,
            changed,
        }
    }

    /// Clients are served in order. The connection is open, or was a moment ago.
    pub async fn lend(self: Rc<Self>, spec: Spec, purpose: Purpose) -> Result<Borrowed, NotLent> {
        let hold_timeout = self.registry.context.thread.config().hold_timeout.0;
        let (share, patience) = match purpose {
            Purpose::Watch => (None, hold_timeout),
            Purpose::LargeWrite => (None, hold_timeout.min(SHORTAGE_PAUSE)),
            Purpose::Wait => (Some(&self.wait_permits), Duration::ZERO),
            Purpose::BlockingModule => (Some(&self.module_permits), hold_timeout),
        };
        let (began, mut permits) = (Instant::now(), Vec::new());
        for semaphore in share.into_iter().chain([&self.permits]) {
            let permit = timeout_at(began + patience, semaphore.clone().acquire_owned()).await;
            permits.push(permit.ok().and_then(Result::ok).ok_or_else(|| self.exhausted())?);
        }
        let connection = self.find(spec, began, patience.min(SHORTAGE_PAUSE)).await?;
        self.lent.update(|lent| lent + 1);
        Ok(Borrowed { connection: Rc::clone(&connection), pooled: Some((connection, self, permits)) })
    }

    fn exhausted(&self) -> NotLent {
        let routes = self.registry.context.gate.routes();
        let name = routes.group(self.group).map_or("(removed)", |group| &group.name);
        NotLent::Shortage(Fault::new(format!(
            "ERR group {name}: other clients have all the connections that backend_pool_size ({}) allows for this \
             command; it had no effect",
            self.size
        )))
    }

    /// An idle connection, or a new one. During a shortage it waits for a lent one, for `patience`.
    async fn find(&self, spec: Spec, began: Instant, patience: Duration) -> Result<OwnedConnection, NotLent> {
        let deadline = Instant::now() + patience;
        loop {
            let changed = self.changed.notified();
            if let Some(connection) = self.take_idle(spec) {
                return Ok(connection);
            }
            let refusal = self.refusal.borrow().clone();
            match refusal {
                // Those who waited for the same attempt share its failure.
                Some((at, outage @ NotLent::Outage(_))) if at > began => return Err(outage),
                Some((at, shortage @ NotLent::Shortage(_))) if at.elapsed() < SHORTAGE_PAUSE => {
                    // An idle connection of another kind can make room for one of this kind.
                    if self.idle.borrow_mut().pop().is_some() {
                        self.refusal.take();
                    } else if self.lent.get() == 0 || timeout_at(deadline, changed).await.is_err() {
                        return Err(shortage);
                    }
                }
                _ => match self.dialling.try_lock() {
                    Ok(_dialling) => {
                        let dialled = self.dial(spec).await;
                        self.changed.notify_waiters();
                        match dialled {
                            Ok(connection) => return Ok(connection),
                            Err(refusal) => drop(self.refusal.replace(Some((Instant::now(), refusal)))),
                        }
                    }
                    Err(_) => changed.await,
                },
            }
        }
    }

    fn take_idle(&self, spec: Spec) -> Option<OwnedConnection> {
        let mut idle = self.idle.borrow_mut();
        idle.retain(|(connection, _)| connection.is_open());
        let newest = idle.iter().rposition(|(connection, _)| connection.spec == spec)?;
        Some(idle.remove(newest).0)
    }

    async fn dial(&self, spec: Spec) -> Result<OwnedConnection, NotLent> {
        let idle_count = self.idle.borrow().len();
        if idle_count > 0 && idle_count + self.lent.get() >= self.size {
            self.idle.borrow_mut().remove(0);
        }
        let connection = self.registry.start(spec, self.group, None, None);
        check_reserve(&connection).await.map(|()| connection)
    }

    /// Closes the connections that have long been idle, and all that are idle if the server is short of them. Returns
    /// whether the pool is still of use.
    pub fn sweep(self: &Rc<Self>) -> bool {
        let now_seconds = self.registry.context.thread.now_seconds();
        let mut idle = self.idle.borrow_mut();
        idle.retain(|(connection, returned_at)| {
            connection.is_open() && now_seconds - returned_at <= MAX_IDLE_SECONDS
        });
        if let Some((oldest, _)) = idle.first().filter(|(connection, _)| connection.is_idle()) {
            let (pool, checked) = (self.clone(), check_reserve(oldest));
            tokio::task::spawn_local(async move {
                if let Err(NotLent::Shortage(_)) = checked.await {
                    pool.idle.take();
                }
            });
        }
        !idle.is_empty() || Rc::strong_count(self) > 1
    }
}

/// Fails if the connection's server is down to the connections that plain requests, new proxies, probes and the
/// dashboard may need.
fn check_reserve(connection: &Rc<Connection>) -> impl Future<Output = Result<(), NotLent>> + use<> {
    let (answer, connection) =
        (connection.call(&request!("INFO", "clients"), Effect::Read), connection.clone());
    async move {
        let answer = answer.await.map_err(|fault| match fault.cause().ends_with(FULL) {
            true => NotLent::Shortage(fault),
            false => NotLent::Outage(fault),
        })?;
        // A server that does not say, such as a busy one, will give the borrower its reason.
        let info = Info::new(reply::string(&answer).unwrap_or_default());
        let Some((used, most)) = info.number("connected_clients").zip(info.number("maxclients")) else {
            return Ok(());
        };
        let reserve = (most / 10).clamp(MIN_RESERVE, MAX_RESERVE).min(most / 2);
        if used + reserve <= most {
            return Ok(());
        }
        let cause = format!(
            "its primary is near its maxclients ({most}), of which {reserve} are kept for plain requests"
        );
        Err(NotLent::Shortage(Fault::new(format!(
            "ERR {}; the command had no effect",
            connection.describe(&cause)
        ))))
    }
}

/// A connection that no other client uses. Dropping it gives it back, so its borrower must first undo any state
/// that it left on the socket, or [abort](Connection::abort) it.
pub struct Borrowed {
    connection: Rc<Connection>,
    /// `None` only while it is being given back.
    pooled: Option<(OwnedConnection, Rc<Pool>, Vec<OwnedSemaphorePermit>)>,
}

impl Deref for Borrowed {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        self.mode.set(Mode::Plain);
        let Some((owned, pool, _permits)) = self.pooled.take() else { return };
        pool.lent.update(|lent| lent - 1);
        // With a request outstanding, the next borrower would queue behind it or be failed along with it.
        if owned.is_open() && owned.is_idle() {
            let now_seconds = owned.context.thread.now_seconds();
            pool.idle.borrow_mut().push((owned, now_seconds));
        } else {
            pool.refusal.take();
        }
        pool.changed.notify_waiters();
    }
}
