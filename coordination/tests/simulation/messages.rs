//! What proxies and dashboards send each other. A message may be lost, late or repeated.

use std::rc::Rc;
use std::time::Instant;

use slotway_coordination::state::State;
use slotway_topology::api::{ProxyProgress, Report};

use crate::world::{World, ms};

/// A proxy's long poll.
#[derive(Clone)]
pub struct Call {
    pub proxy: ProxyId,
    /// Stands for the connection, on which alone the answer can come.
    pub number: u64,
    pub known_epoch: u64,
    pub progress: ProxyProgress,
}

/// Each process of a proxy has a new one.
pub type ProxyId = u32;

#[derive(Clone)]
pub enum Body {
    Call(Call),
    Answer { call: u64, state: Rc<State> },
    Report(Report),
}

pub struct Message {
    due: Instant,
    pub from: usize,
    to: usize,
    pub body: Body,
}

impl World<'_> {
    pub fn send(&mut self, from: usize, to: usize, body: Body) {
        let (fate, now) = (self.random.u8(..30), self.now);
        let delay_ms = match fate {
            0 if self.is_stormy => return,
            1 | 2 if self.is_stormy => self.random.u64(..1500),
            3..8 => self.random.u64(..30),
            _ => 0,
        };
        if fate >= 27 {
            self.messages.push(Message {
                due: now + ms(self.random.u64(..1000)),
                from,
                to,
                body: body.clone(),
            });
        }
        self.messages.push(Message { due: now + ms(delay_ms), from, to, body });
    }

    /// What has arrived at a node that is running.
    pub fn receive(&mut self, node: usize) -> Vec<Message> {
        let arrived = self.messages.extract_if(.., |message| message.to == node && message.due <= self.now);
        arrived.filter(|message| !self.network.is_cut(message.from, node)).collect()
    }

    /// A process has died, and its connections with it.
    pub fn drop_messages(&mut self, node: usize) {
        self.messages
            .retain(|message| message.to != node && (message.from != node || message.due <= self.now));
    }
}
