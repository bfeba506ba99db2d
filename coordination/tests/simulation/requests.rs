//! One request's way from a proxy to a server and back.

use std::task::Poll;
use std::time::{Duration, Instant};

use slotway_coordination::failover::Role;
use slotway_coordination::proxy::{Barrier, Routes, Slots};

use crate::messages::ProxyId;
use crate::network::index;
use crate::server::{Entry, SLOTS, Write};
use crate::setup::Bug;
use crate::world::{World, ms};

pub const BACKEND_TIMEOUT: Duration = ms(10_000);
/// After this a blocked command is answered with nothing.
const BLOCK_TIMEOUT: Duration = ms(2000);

/// The proxy on whose behalf something is done.
#[derive(Clone, Copy)]
pub struct Caller {
    pub node: usize,
    pub id: ProxyId,
    pub is_released: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Read,
    Write {
        slot: u16,
    },
    /// It waits at the server, and may write there at any moment.
    Block {
        slot: u16,
    },
}

pub struct Request {
    /// Rises with each request.
    pub number: u64,
    pub group: u16,
    effect: Effect,
    stage: Stage,
    since: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// It waits for a connection to whichever server is the group's primary.
    Queued,
    Sent(Connection),
    /// It has run, and waits for its copies: up to this offset.
    Written(Connection, Write, usize),
    Failed(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
struct Connection {
    place: usize,
    server: usize,
    run: Option<u64>,
}

impl Request {
    pub fn is_blocking(&self) -> bool {
        matches!(self.effect, Effect::Block { .. })
    }

    pub fn is_queued(&self) -> bool {
        self.stage == Stage::Queued
    }

    /// A write that may have run is never sent again.
    pub fn lose_connection_to(&mut self, server: usize) {
        self.stage = match self.stage {
            Stage::Sent(to) | Stage::Written(to, ..) if to.server != server => return,
            Stage::Sent(_) if !matches!(self.effect, Effect::Write { .. }) => Stage::Queued,
            Stage::Sent(_) | Stage::Written(..) => Stage::Failed("its outcome is unknown"),
            stage => stage,
        };
    }

    pub fn abort(&mut self) {
        self.stage = Stage::Failed("its slots have moved");
    }
}

/// Whether the proxy has stopped writing to the slot's group. Nobody then pushes what a blocked command could take.
fn is_cut_off(routes: &Routes, slot: u16) -> bool {
    matches!(routes.barrier(&Slots::Only(vec![slot]), true, 0), Some(Barrier::CutOff(_)))
}

impl World<'_> {
    pub fn new_request(&mut self, group: u16, effect: Effect) -> Request {
        Request { number: self.new_name(), group, effect, stage: Stage::Queued, since: self.now }
    }

    /// The server at the address, if the proxy can log in there as its user for the group.
    pub fn connect(&self, caller: Caller, group: u16, place: usize) -> Option<usize> {
        let server = self.names.resolve(caller.node, place);
        let is_admitted = self.servers[server].admits(caller.id, group) || self.setup.has(Bug::NoFence);
        (self.is_alive_to(caller.node, place)? && is_admitted).then_some(server)
    }

    /// Whether a blocked command can be taken back now, without having run.
    pub fn can_withdraw(&self, caller: Caller, request: &Request) -> bool {
        match request.stage {
            Stage::Sent(to) => self.network.connects(caller.node, to.server),
            Stage::Written(..) => false,
            Stage::Queued | Stage::Failed(_) => true,
        }
    }

    pub fn advance(
        &mut self,
        caller: Caller,
        routes: &Routes,
        request: &mut Request,
    ) -> Poll<Result<(), &'static str>> {
        let group = routes.group(request.group).expect("no group is removed");
        let place = index(&group.primary);
        if let Stage::Sent(to) | Stage::Written(to, ..) = request.stage
            && (to.place != place || self.servers[to.server].run != to.run)
        {
            request.lose_connection_to(to.server);
        }
        if request.is_queued()
            && let Some(server) = self.connect(caller, group.id, place)
        {
            request.stage = Stage::Sent(Connection { place, server, run: self.servers[server].run });
        }
        if let Stage::Sent(to) = request.stage
            && self.network.connects(caller.node, to.server)
            && !self.one_in(4)
        {
            match request.effect {
                Effect::Read => return Poll::Ready(Ok(())),
                Effect::Block { .. } if self.is_idle || self.now - request.since > BLOCK_TIMEOUT => {
                    return Poll::Ready(Ok(()));
                }
                // READONLY says that it has not run.
                _ if self.servers[to.server].role != Role::Primary => request.stage = Stage::Queued,
                Effect::Block { slot } if !self.one_in(12) || is_cut_off(routes, slot) => {}
                Effect::Write { slot } | Effect::Block { slot } => {
                    request.stage = self.write(to, group.id, slot)
                }
            }
        }
        match request.stage {
            Stage::Failed(cause) => return Poll::Ready(Err(cause)),
            Stage::Written(to, write, offset) if self.network.connects(caller.node, to.server) => {
                let server = &self.servers[to.server];
                if server.role != Role::Primary || !server.data.has(write) {
                    return Poll::Ready(Err("its outcome is unknown"));
                }
                if server.copies_of(offset) >= group.required_copies().into() {
                    self.acknowledge(write, to.server);
                    return Poll::Ready(Ok(()));
                }
            }
            _ => {}
        }
        if self.now - request.since > BACKEND_TIMEOUT {
            Poll::Ready(Err("it timed out"))
        } else {
            Poll::Pending
        }
    }

    fn write(&mut self, to: Connection, group: u16, slot: u16) -> Stage {
        self.judge_write(to.server, group, slot);
        self.last_write += 1;
        let (write, server) =
            (self.last_write * Write::from(SLOTS) + Write::from(slot), &mut self.servers[to.server]);
        server.data.apply(Entry::Put(write));
        Stage::Written(to, write, server.data.offset())
    }
}
