//! Chooses templates.

use std::iter;

use fastrand::Rng;
use slotway_harness::Client;
use slotway_protocol::{Protocol, Value};

use crate::catalogue::{CATALOGUE, MIXED, Mark, Template, UNREPEATABLE};
use crate::expand::expand;
use crate::{Connection, Episode, Layout, Step, families};

/// How many times each `@fill` template runs before a family starts.
const FILL_ROUNDS: usize = 4;

/// The families whose commands have keys and may stand inside a transaction, a script or a SELECT.
pub const DATA_FAMILIES: [&str; 12] = [
    "strings",
    "bitmaps",
    "hashes",
    "lists",
    "sets",
    "sorted-sets",
    "streams",
    "hyperloglog",
    "geo",
    "sort",
    "keys",
    "blocking",
];

/// The newest Redis whose commands and options are used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    #[default]
    Redis70,
    Redis72,
    Redis82,
}

/// What the commands will be sent to. The default is a lone Redis 7.0 in RESP2.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub version: Version,
    pub protocol: Protocol,
    pub layout: Layout,
    pub is_cluster: bool,
    /// Whether its `cross_slot` is `spread`, so that some commands need their keys in one slot.
    pub needs_one_slot: bool,
}

/// An endless source of episodes. The same seed, family and options give the same ones.
pub struct Generator {
    pub(crate) rng: Rng,
    pub(crate) options: Options,
    pub(crate) tick: u64,
    /// Each template as many times as its weight.
    own: Vec<&'static Template>,
    nestable: Vec<&'static Template>,
    fills_left: Vec<&'static Template>,
}

impl Generator {
    /// Episodes of one of [`families`].
    pub fn new(seed: u64, family: &str, options: Options) -> Self {
        assert!(
            families().any(|known| known == family),
            "no family {family}: {:?}",
            Vec::from_iter(families())
        );
        let is_own = |other: &str| other == family || (family == MIXED && other != UNREPEATABLE);
        let salt = family
            .bytes()
            .fold(u64::from(options.protocol.number()), |salt, byte| salt.rotate_left(7) ^ u64::from(byte));
        Self::with_families(seed ^ salt, options, is_own)
    }

    /// Episodes of every family that changes data, with those that depend on chance and the clock: a load for
    /// tests of replication and persistence.
    pub fn writes(seed: u64, options: Options) -> Self {
        Self::with_families(seed, options, |family| {
            !["scan", "pubsub", "connection", "server"].contains(&family)
        })
    }

    fn with_families(seed: u64, options: Options, is_own: impl Fn(&str) -> bool) -> Self {
        let suitable = || CATALOGUE.templates.iter().filter(|template| template.suits(&options));
        let weighted = || suitable().flat_map(|template| iter::repeat_n(template, template.weight()));
        let is_nestable = |template: &&Template| {
            let is_free = !template.is(Mark::Alone) && !template.is(Mark::Refused);
            is_free && DATA_FAMILIES.contains(&template.family)
        };
        let fills = suitable().filter(|template| template.is(Mark::Fill));
        Self {
            rng: Rng::with_seed(seed),
            options,
            tick: 0,
            own: weighted().filter(|template| is_own(template.family)).collect(),
            nestable: weighted().filter(is_nestable).collect(),
            fills_left: fills.flat_map(|template| iter::repeat_n(template, FILL_ROUNDS)).collect(),
        }
    }

    /// Episodes that put some data of every type in place. Only the first call gives any.
    pub fn fill(&mut self) -> Vec<Episode> {
        std::mem::take(&mut self.fills_left).into_iter().map(|template| self.expand(template)).collect()
    }

    /// The next episode.
    pub fn episode(&mut self) -> Episode {
        let template = self.own[self.rng.usize(..self.own.len())];
        self.expand(template)
    }

    /// Sends `episodes` episodes through one connection, whatever the replies. The subscriber's steps are
    /// left out.
    pub fn play(&mut self, client: &mut Client, episodes: usize) {
        self.play_observed(client, episodes, |_, _| {});
    }

    /// [`Self::play`] that shows `observe` each step, and its reply if it has one.
    pub fn play_observed(
        &mut self,
        client: &mut Client,
        episodes: usize,
        mut observe: impl FnMut(&Step, Option<&Value>),
    ) {
        let mut all = self.fill();
        all.extend((0..episodes).map(|_| self.episode()));
        let mut payload = Vec::new();
        for step in all.iter().flat_map(|episode| &episode.steps) {
            let is_sent = step.connection != Connection::Subscriber;
            if is_sent {
                client.send(step.args_with(&payload));
            }
            let read = || client.try_read().unwrap_or_else(|error| panic!("no reply to {step}: {error}"));
            let reply = (is_sent && !step.is_silent).then(read);
            observe(step, reply.as_ref());
            if let Some(reply) = reply.filter(|_| step.is_dump()) {
                payload = reply.as_bytes().unwrap_or_default().to_vec();
            }
        }
    }

    fn expand(&mut self, template: &Template) -> Episode {
        Episode {
            steps: expand(self, template, None),
            is_refused: template.is(Mark::Refused) && self.options.needs_one_slot,
        }
    }

    pub(crate) fn nested_template(&mut self, is_scripted: bool) -> &'static Template {
        loop {
            let template = self.nestable[self.rng.usize(..self.nestable.len())];
            if !(is_scripted && template.is(Mark::Unscripted)) {
                return template;
            }
        }
    }
}
