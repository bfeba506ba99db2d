//! One tracking client of a feed: what its requests read and write.

use std::rc::Rc;

use slotway_protocol::command::{self, Flags, KeyFlags, Rejection, Route};
use slotway_protocol::{RequestLimits, RequestScanner, encode};
use slotway_topology::INTERNAL_PREFIX;

use super::cache::Cache;
use super::feed::{Feed, Source};
use super::options::TrackingOptions;
use crate::backend::{Connection, ReplyTarget};
use crate::base::effect::Effect;
use crate::base::fault::{build, request};
use crate::client::Client;

pub struct Member {
    pub(super) feed: Rc<Feed>,
    pub(super) cache: Rc<Cache>,
}

/// The keys that some requests use.
#[derive(Default)]
struct Uses {
    read: Vec<Vec<u8>>,
    written: Vec<Vec<u8>>,
    has_script: bool,
}

impl Uses {
    /// As in Redis, only commands that change nothing are tracked. Each argument of an unknown one may be a key.
    fn of(mut requests: &[u8]) -> Self {
        let (mut uses, mut scanner) = (Self::default(), RequestScanner::default());
        while let Ok(Some(request)) = scanner.scan(requests, &RequestLimits::REDIS) {
            let key =
                |at| Some(request.arg(at)).filter(|key| !key.starts_with(INTERNAL_PREFIX)).map(Vec::from);
            match command::resolve(&request) {
                Ok(command) if command.route == Route::Script => uses.has_script = true,
                Ok(command) if command.flags.contains(Flags::READONLY) => {
                    uses.read.extend(command.keys(&request).filter_map(key));
                }
                Ok(command) if command.flags.contains(Flags::WRITE) => {
                    let written = command
                        .keys(&request)
                        .with_flags()
                        .filter(|(_, flags)| !flags.contains(KeyFlags::RO));
                    uses.written.extend(written.filter_map(|(at, _)| key(at)));
                }
                Err(Rejection::UnknownCommand) => uses.read.extend((1..request.len()).filter_map(key)),
                _ => {}
            }
            requests = &requests[request.consumed()..];
        }
        uses
    }
}

impl Member {
    pub(super) fn join(client: &Rc<Client>, feed: Rc<Feed>) -> Rc<Self> {
        feed.feeds.last_cache.update(|id| id + 1);
        let cache = Rc::new(Cache::new(feed.feeds.last_cache.get(), client, &feed.feeds.peers));
        feed.caches.borrow_mut().insert(cache.id, cache.clone());
        Rc::new(Self { feed, cache })
    }

    pub(super) fn leave(&self) {
        self.set_options(&TrackingOptions::default());
        self.feed.forget_groups(&self.cache);
        self.feed.caches.borrow_mut().remove(&self.cache.id);
    }

    pub(super) fn set_options(&self, options: &TrackingOptions) {
        let (earlier, mut prefixes) =
            (self.cache.options.replace(options.clone()), self.feed.prefixes.borrow_mut());
        earlier.prefixes.iter().for_each(|prefix| prefixes.remove(&prefix.0, self.cache.id));
        options.prefixes.iter().for_each(|prefix| prefixes.add(&prefix.0, self.cache.id));
    }

    /// Tells the client that all it has cached is stale.
    pub fn flush(&self) {
        self.feed.flush_cache(&self.cache);
    }

    /// Whether a request has to go on another connection than the feed's. Nobody knows what a script writes, so only a
    /// server can tell the other members.
    pub fn sends_aside(&self, effect: Effect) -> bool {
        effect == Effect::Script && self.feed.source == Source::OthersWrites
    }

    /// Whether CLIENT CACHING has to be passed on to `connection`.
    pub fn needs_caching_on(&self, connection: &Connection) -> bool {
        matches!(self.feed.source, Source::Reads { .. }) && connection.is_observed_by(&*self.feed)
    }

    /// Takes note of `requests`, which have just been queued on `connection`, or [aside](Self::sends_aside) from it.
    pub fn note_sent(&self, connection: &Connection, requests: &[u8], effect: Effect, is_exception: bool) {
        if !connection.is_observed_by(&*self.feed) || (self.sends_aside(effect) && !connection.is_open()) {
            return self.note_untracked(requests, is_exception);
        }
        let caches = self.cache.takes_reply(is_exception);
        let has_listeners = self.feed.source == Source::OthersWrites
            && !self.sends_aside(effect)
            && self.feed.caches.borrow().len() > 1;
        let uses = if caches || has_listeners { Uses::of(requests) } else { return };
        if caches && (uses.has_script || !uses.read.is_empty()) {
            self.note_reads(connection.group, &uses);
        }
        if has_listeners && !uses.written.is_empty() {
            self.announce(connection, uses.written);
        }
    }

    /// A request that has a server track what `requests` read, for when those have to go on another connection.
    pub fn request_to_track(&self, requests: &[u8], is_exception: bool) -> Option<Vec<u8>> {
        let read = self
            .cache
            .takes_reply(is_exception)
            .then(|| Uses::of(requests).read)
            .filter(|it| !it.is_empty())?;
        Some(build(|out| encode::command(out, &[vec![b"EXISTS".to_vec()], read].concat())))
    }

    /// No server will report a change to what these requests read, unless it has just been asked to. So the client is
    /// told not to keep that.
    pub fn note_untracked(&self, requests: &[u8], is_exception: bool) {
        let uses = if self.cache.takes_reply(is_exception) { Uses::of(requests) } else { return };
        if uses.has_script {
            self.cache.invalidate(None);
        }
        let untracked = uses.read.iter().filter(|key| !self.feed.keys.borrow().has(key, self.cache.id));
        untracked.for_each(|key| self.cache.invalidate(Some(&[key])));
    }

    fn note_reads(&self, group: u16, uses: &Uses) {
        self.cache.groups.borrow_mut().insert(group);
        self.cache.last_read.set(self.cache.client.after_current_request());
        if uses.has_script {
            self.feed.scripted.borrow_mut().entry(group).or_default().insert(self.cache.id);
        }
        for key in &uses.read {
            let exists = |id| self.feed.caches.borrow().contains_key(&id);
            self.feed.keys.borrow_mut().add(key, group, (self.cache.id, self.cache.last_read.get()), exists);
        }
        let threads = self.cache.client.clients.mailboxes.all().len();
        self.feed.feeds.keep_within(self.cache.client.thread.config().tracking_table_limit.0 / threads);
    }

    /// Tells the other members of a write once it has run, since they may read again through any connection. If the
    /// socket is lost first, they are told to flush.
    fn announce(&self, connection: &Connection, keys: Vec<Vec<u8>>) {
        let (feed, group, writer) = (self.feed.clone(), connection.group, self.cache.id);
        let tell = move |_: &[u8]| {
            feed.changed(group, &Vec::from_iter(keys.iter().map(Vec::as_slice)), Some(writer))
        };
        connection.send(&[&request!("PING")], 0, Effect::Read, ReplyTarget::on_reply(tell));
    }
}
