//! Knows how far replicas have got: WAIT, WAITAOF and `min-replicas-to-write`.

use super::Replica;
use crate::blocking::Reason;
use crate::client::ClientKey;
use crate::reply::Reply;
use crate::server::Server;

const GET_ACKNOWLEDGEMENT: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// What a client waits for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Durability {
    pub offset: u64,
    pub log_position: u64,
    pub replicas: usize,
    /// For WAITAOF, whether our own file must be synced. Replicas then count only once theirs is.
    pub local_sync: Option<bool>,
}

impl Server {
    /// Whether our file has the write, and how many replicas do.
    fn durability_reached(&self, wanted: Durability) -> (bool, usize) {
        let progress = |replica: &Replica| {
            if wanted.local_sync.is_some() { replica.synced_offset } else { replica.acknowledged_offset }
        };
        let replicas =
            self.replicas().filter(|replica| replica.is_online() && progress(replica) >= Some(wanted.offset));
        (self.aof_synced().is_some_and(|(position, _)| position >= wanted.log_position), replicas.count())
    }

    pub fn is_durable(&self, wanted: Durability) -> bool {
        let (is_local, replicas) = self.durability_reached(wanted);
        replicas >= wanted.replicas && (is_local || wanted.local_sync != Some(true))
    }

    pub fn report_durability(&self, wanted: Durability, reply: &mut Reply) {
        let (is_local, replicas) = self.durability_reached(wanted);
        if wanted.local_sync.is_some() {
            reply.array(2);
            reply.flag(is_local);
        }
        reply.integer(replicas);
    }

    fn durability_waits(&self) -> impl Iterator<Item = (ClientKey, Durability)> {
        self.blocking.awaiting_durability.iter().filter_map(|&key| {
            match self.clients[key].blocked.as_ref()?.reason {
                Reason::Durability(wanted) => Some((key, wanted)),
                _ => None,
            }
        })
    }

    pub fn awaits_local_sync(&self) -> bool {
        self.durability_waits().any(|(_, wanted)| wanted.local_sync == Some(true))
    }

    /// Answers the waits that are over, and tells our own primary if our file has been synced further.
    pub fn release_waiters(&mut self) {
        for (key, _) in Vec::from_iter(self.durability_waits().filter(|&(_, wanted)| self.is_durable(wanted)))
        {
            self.conclude_wait(key);
        }
        self.acknowledge_new_sync();
    }

    /// One request at the end of the round serves every client that began to wait in it.
    pub fn request_acknowledgements(&mut self) {
        self.replication.wants_acknowledgements = true;
    }

    pub(super) fn ask_for_acknowledgements(&mut self) {
        // A pause promises a still offset. A shutdown does not care.
        let may_ask = !self.writes_are_paused() || self.shutdown.is_waiting();
        if may_ask && std::mem::take(&mut self.replication.wants_acknowledgements) && self.feeds_replicas() {
            self.feed_replicas(GET_ACKNOWLEDGEMENT);
            self.replication.asked_at_offset = self.replication.offset;
        }
    }

    /// Whether every online replica has every write. An answer to our question does not count the question.
    pub fn replicas_have_caught_up(&self) -> bool {
        let offset = self.replication.offset;
        let question_bytes =
            if offset == self.replication.asked_at_offset { GET_ACKNOWLEDGEMENT.len() as u64 } else { 0 };
        let mut acknowledging = self.replicas().filter(|replica| replica.is_online() && replica.is_modern);
        acknowledging.all(|replica| replica.acknowledged_offset.unwrap_or(0) + question_bytes >= offset)
    }

    /// The replicas that count toward `min-replicas-to-write`, or `None` if that is off.
    #[inline]
    pub fn good_replica_count(&self) -> Option<usize> {
        let most_seconds = self.config.min_replicas_lag_seconds;
        let is_good = |replica: &&Replica| {
            replica.is_online() && self.clock.seconds_since(replica.acknowledged_ms) <= most_seconds
        };
        (self.config.min_replicas > 0 && most_seconds > 0).then(|| self.replicas().filter(is_good).count())
    }

    #[inline]
    pub fn has_enough_replicas(&self) -> bool {
        self.good_replica_count().is_none_or(|count| count >= self.config.min_replicas || self.is_replica())
    }
}
