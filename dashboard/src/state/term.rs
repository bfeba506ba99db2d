//! One unbroken stretch of leading, and how it keeps earlier leaders away from the servers.
//!
//! A leader can be frozen between any check and the command that follows it, so the servers have to help.
//! Every connection is named after its term and is used only once the term has been confirmed *after* the
//! naming. A later term begins only after that, so it finds the connection in CLIENT LIST, and closes it
//! before doing anything else on that server. A connection that is named later is never confirmed.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use slotway_link::{CallError, Connection};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::store::Gateway;
use crate::store::etcd::seat::Seat;

const CONFIRM_RETRY_DELAY: Duration = Duration::from_millis(100);

/// What a leader knows of its own right to act. Without an election it has locked a folder, and so leads for as
/// long as its process lives.
#[derive(Clone)]
pub(crate) struct Term(Option<Arc<Election>>);

struct Election {
    etcd: Gateway,
    seat: Seat,
    deadline: Deadline,
}

/// The time until which a lease is sure to last, by this machine's clock. No safety rests on it: it only
/// makes a dashboard that is cut off from etcd stop answering.
#[derive(Clone)]
pub(crate) struct Deadline(watch::Sender<Instant>);

impl Deadline {
    pub(crate) fn new(until: Instant) -> Self {
        Self(watch::Sender::new(until))
    }

    /// A deadline that has passed stays passed.
    pub(crate) fn move_to(&self, until: Instant) {
        if !self.has_passed() {
            self.0.send_replace(until);
        }
    }

    fn has_passed(&self) -> bool {
        *self.0.borrow() <= Instant::now()
    }

    pub(crate) async fn passed(&self) {
        let mut moves = self.0.subscribe();
        while !self.has_passed() {
            let until = *moves.borrow_and_update();
            tokio::select! {
                () = sleep_until(until) => {}
                _ = moves.changed() => {}
            }
        }
    }
}

impl Term {
    /// The term of a dashboard that has locked a folder.
    pub(crate) fn sole() -> Self {
        Self(None)
    }

    /// The term of a seat that was seen to be first in the queue.
    pub(crate) fn seated(etcd: Gateway, seat: Seat, deadline: Deadline) -> Self {
        Self(Some(Arc::new(Election { etcd, seat, deadline })))
    }

    /// Whether other dashboards may follow this one in the lead.
    pub(crate) fn is_elected(&self) -> bool {
        self.0.is_some()
    }

    /// Whether the term is known to be over, though it has not been cancelled yet.
    pub(crate) fn has_lapsed(&self) -> bool {
        self.0.as_ref().is_some_and(|election| election.deadline.has_passed())
    }

    /// Returns if this dashboard led at some moment after the call began. Otherwise it never returns, and
    /// the term is cancelled. Call it right before changing a server's role or users.
    pub(crate) async fn confirm(&self) {
        let Some(Election { etcd, seat, deadline }) = self.0.as_deref() else { return };
        while !deadline.has_passed() {
            match seat.exists(etcd).await {
                Ok(true) if !deadline.has_passed() => return,
                Ok(_) => deadline.move_to(Instant::now()),
                Err(_) => sleep(CONFIRM_RETRY_DELAY).await,
            }
        }
        pending().await
    }

    /// Names a new connection `stem`, followed by the term, and closes those of earlier terms.
    pub(crate) async fn claim(&self, connection: &mut Connection, stem: &str) -> Result<(), CallError> {
        let Some(election) = &self.0 else {
            return connection.call(&["CLIENT", "SETNAME", stem]).await.map(drop);
        };
        let name = format!("{stem}-{}", election.seat.name());
        connection.call(&["CLIENT", "SETNAME", &name]).await?;
        let list = connection.call(&["CLIENT", "LIST", "TYPE", "normal"]).await?;
        let list = String::from_utf8_lossy(list.as_bytes().unwrap_or_default());
        // Confirming after the listing also proves that none of the listed is a successor's.
        self.confirm().await;
        for id in other_terms(&list, stem, &name) {
            connection.call(&["CLIENT", "KILL", "ID", id]).await?;
        }
        Ok(())
    }
}

/// The ids in a CLIENT LIST of the connections whose name has the stem but another term.
fn other_terms<'a>(list: &'a str, stem: &str, own_name: &str) -> Vec<&'a str> {
    let field = |line: &'a str, label| line.split(' ').find_map(|field| field.strip_prefix(label));
    let is_other =
        |name: &str| name != own_name && name.strip_prefix(stem).is_some_and(|rest| rest.starts_with('-'));
    list.lines()
        .filter(|line| field(line, "name=").is_some_and(is_other))
        .filter_map(|line| field(line, "id="))
        .collect()
}

#[cfg(test)]
mod tests {
    use slotway_harness::{Backend, Etcd, PATIENCE, Server};

    use super::*;
    use crate::store::etcd::tests::{gateway, take_seat};

    /// The old leader's clock never tells it that its lease is over, as after a virtual machine's pause.
    #[tokio::test]
    async fn an_earlier_term_loses_its_connections_and_gets_no_new_ones() {
        let (etcd, server) = (Etcd::start(1), Server::start(Backend::Redis));
        let url = etcd.url();
        let term = |seat| Term::seated(gateway(&url), seat, Deadline::new(Instant::now() + 10 * PATIENCE));
        let connect = async |term: &Term, stem| {
            let mut connection =
                Connection::connect(&server.address().parse().unwrap(), None, PATIENCE).await.unwrap();
            term.claim(&mut connection, stem).await.unwrap();
            connection
        };
        let old_seat = take_seat(&url).await;
        let old = term(old_seat.clone());
        let (mut stale, mut foreign) = (connect(&old, "ours").await, connect(&old, "theirs").await);

        old_seat.evict(&gateway(&url)).await.unwrap();
        let new = term(take_seat(&url).await);
        let mut current = [connect(&new, "ours").await, connect(&new, "ours").await];
        assert!(matches!(stale.call(&["REPLICAOF", "NO", "ONE"]).await, Err(CallError::Broken(_))));

        tokio::select! {
            biased;
            _ = connect(&old, "ours") => panic!("a deposed leader was given a connection"),
            () = old.0.as_ref().unwrap().deadline.passed() => {}
        }
        for connection in current.iter_mut().chain([&mut foreign]) {
            connection.call(&["PING"]).await.unwrap();
        }
    }
}
