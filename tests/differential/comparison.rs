//! Sends the same episodes to a subject and its oracles, and finds the first difference.

use std::collections::BTreeMap;
use std::{io, mem, thread};

use slotway_harness::{Error, Expected, Value, args};
use slotway_protocol::command::CommandId;
use slotway_topology::DATABASE_COUNT;
use slotway_workload::{Connection, Episode, LAST_DUMP, PAUSE, Step, inspection};

use crate::normalise::normalise;
use crate::shape::Shape;
use crate::side::{Feed, Side, cursor_position};

const STREAM_PAYLOAD_TYPES: [u8; 4] = [15, 19, 21, 27];

/// What went wrong, and at which step if one is to blame.
pub struct Difference {
    pub step: Option<Step>,
    /// Each side's name and what it said.
    pub answers: Vec<(String, String)>,
    /// The place inside a long reply.
    pub part: Option<String>,
}

pub type Outcome<T = ()> = Result<T, Box<Difference>>;

pub struct Comparison {
    /// The oracles, then the subject.
    sides: Vec<Side>,
    feeds: Vec<Feed>,
    /// Through a proxy, messages are still on their way when PUBLISH returns, and those from different
    /// groups may pass each other.
    is_cluster: bool,
    /// Every step that was sent.
    pub history: Vec<Step>,
    /// The steps of the open transaction, to which EXEC's replies belong.
    queued: Vec<Step>,
    previous_replies: Vec<Value>,
}

impl Comparison {
    pub fn new(mut oracles: Vec<Side>, subject: Side, feeds: Vec<Feed>, is_cluster: bool) -> Self {
        oracles.push(subject);
        let previous_replies = vec![Value::Null; oracles.len()];
        Self { sides: oracles, feeds, is_cluster, history: Vec::new(), queued: Vec::new(), previous_replies }
    }

    /// Runs episodes, either pipelined as far as their steps allow or one command at a time.
    pub fn run(&mut self, episodes: &[Episode], is_pipelined: bool) -> Outcome {
        for run in episodes.chunk_by(|left, right| !left.is_refused && !right.is_refused) {
            if run[0].is_refused {
                self.expect_refusal(&run[0].steps)?;
                continue;
            }
            let steps: Vec<_> = run.iter().flat_map(|episode| episode.steps.clone()).collect();
            for batch in steps.chunk_by(|earlier, later| is_pipelined && may_share_a_write(earlier, later)) {
                self.exchange(batch)?;
            }
        }
        self.feeds.clone().into_iter().try_for_each(|feed| self.compare_feed(feed))
    }

    /// Compares every key of every database, and the functions.
    pub fn compare_data(&mut self) -> Outcome {
        for database in (0..DATABASE_COUNT).rev() {
            let listing = [args!["SELECT", database], args!["DBSIZE"], args!["KEYS", "*"]].map(Step::new);
            let replies = self.exchange(&listing)?;
            let keys = replies[2].as_array().unwrap_or_default().iter().filter_map(Value::as_bytes);
            self.compare_keys(&keys.map(Vec::from).collect::<Vec<_>>())?;
        }
        self.exchange(&[Step::new(args!["FUNCTION", "LIST", "WITHCODE"])]).map(drop)
    }

    pub fn unsubscribe(&mut self) {
        self.sides.iter_mut().for_each(Side::unsubscribe);
    }

    fn compare_keys(&mut self, keys: &[Vec<u8>]) -> Outcome {
        let kinds =
            self.exchange(&keys.iter().map(|key| Step::new(args!["TYPE", key])).collect::<Vec<_>>())?;
        let commands = keys
            .iter()
            .zip(&kinds)
            .flat_map(|(key, kind)| inspection(key, kind.as_str().unwrap_or_default()));
        self.exchange(&commands.map(Step::new).collect::<Vec<_>>()).map(drop)
    }

    /// Only the subject gets these steps, so their keys must then still be as the oracles have them.
    fn expect_refusal(&mut self, steps: &[Step]) -> Outcome {
        self.history.extend_from_slice(steps);
        let subject = self.sides.last_mut().expect("a subject");
        subject.send(steps, b"");
        let replies: Vec<_> = steps.iter().map(|step| or_error(subject.receive(step))).collect();
        let is_refusal =
            |reply: &Value| reply.as_error().is_some_and(|error| error.starts_with(b"CROSSSLOT "));
        if !replies.iter().any(|reply| is_refusal(reply) || Error("because of: CROSSSLOT").matches(reply)) {
            let answers =
                vec![("expected".into(), "CROSSSLOT".into()), (subject.name.clone(), format!("{replies:?}"))];
            return Err(Box::new(Difference { step: steps.last().cloned(), answers, part: None }));
        }
        self.compare_keys(&steps.iter().flat_map(Step::keys).collect::<Vec<_>>())
    }

    /// Sends a batch to every side and compares the replies. Returns the first oracle's.
    fn exchange(&mut self, batch: &[Step]) -> Outcome<Vec<Value>> {
        let Some(first) = batch.first() else { return Ok(Vec::new()) };
        if first.follows_pause {
            thread::sleep(PAUSE);
        }
        if first.connection == Connection::Subscriber {
            self.compare_feed(Feed::Messages)?;
        }
        let subject_at = self.sides.len() - 1;
        let mut payloads = [0, subject_at].map(|at| self.sides[at].payload.clone());
        // Versions differ in when they create a consumer, so swapping streams would swap those states too.
        if payloads[0].first().is_some_and(|kind| STREAM_PAYLOAD_TYPES.contains(kind)) {
            payloads[1] = payloads[0].clone();
        }
        for (at, side) in self.sides.iter_mut().enumerate() {
            side.send(batch, &payloads[usize::from(at != subject_at)]);
        }
        let mut first_replies = Vec::new();
        for step in batch {
            self.history.push(step.clone());
            if !step.is_silent {
                let replies: Vec<_> =
                    self.sides.iter_mut().map(|side| or_error(side.receive(step))).collect();
                first_replies.push(replies[0].clone());
                self.compare_replies(step, replies)?;
            }
        }
        Ok(first_replies)
    }

    fn compare_replies(&mut self, step: &Step, replies: Vec<Value>) -> Outcome {
        if replies[0] == Value::Simple(b"QUEUED".into()) {
            self.queued.push(step.clone());
        } else if ends_transaction(step) {
            let queued = mem::take(&mut self.queued);
            let results =
                replies.iter().map(|reply| reply.as_array().filter(|items| items.len() == queued.len()));
            if let Some(results) = results.collect::<Option<Vec<_>>>() {
                let column = |at: usize| results.iter().map(|items| items[at].clone()).collect();
                return queued.iter().enumerate().try_for_each(|(at, step)| self.judge(step, column(at)));
            }
        }
        self.judge(step, replies)
    }

    fn judge(&mut self, step: &Step, replies: Vec<Value>) -> Outcome {
        let shape = |(reply, previous)| normalise(step, reply, previous);
        let shapes: Vec<Shape> = replies.iter().zip(&self.previous_replies).map(shape).collect();
        let (subject, oracles) = shapes.split_last().expect("a subject");
        if let Some((part, theirs)) = subject.departure(&Vec::from_iter(oracles)) {
            let mut difference = self.difference(Some(step.clone()), &replies);
            difference.part =
                (!std::ptr::eq(part, subject)).then(|| format!("{part:?} instead of {theirs:?}"));
            return Err(difference);
        }
        self.previous_replies = replies;
        Ok(())
    }

    /// The subject must send each message at least as often as all oracles do, and no more often than any.
    fn compare_feed(&mut self, feed: Feed) -> Outcome {
        let (subject, oracles) = self.sides.split_last_mut().expect("a subject");
        let mut feeds: Vec<_> =
            oracles.iter_mut().map(|side| side.drain(feed, 0).expect("an oracle's feed")).collect();
        let due = if self.is_cluster { feeds.iter().map(Vec::len).min().unwrap_or(0) } else { 0 };
        feeds.push(subject.drain(feed, due).unwrap_or_else(|error| vec![or_error(Err(error))]));

        let mut counts: BTreeMap<&Value, Vec<usize>> = BTreeMap::new();
        for (at, message) in
            feeds.iter().enumerate().flat_map(|(at, feed)| feed.iter().map(move |one| (at, one)))
        {
            counts.entry(message).or_insert_with(|| vec![0; feeds.len()])[at] += 1;
        }
        let is_between = |counts: &[usize]| {
            let (subject, oracles) = counts.split_last().expect("a subject");
            oracles.iter().any(|count| count <= subject) && oracles.iter().any(|count| count >= subject)
        };
        if let Some((message, counts)) = counts.iter().find(|(_, counts)| !is_between(counts)) {
            let answers: Vec<_> = counts.iter().map(|count| (count, message)).collect();
            return Err(self.difference(None, &answers));
        }
        let (subject, oracles) = feeds.split_last().expect("a subject");
        let has_one_order = matches!(feed, Feed::KeyspaceEvents)
            && !self.is_cluster
            && oracles.iter().all(|feed| *feed == oracles[0]);
        match subject.iter().zip(&oracles[0]).position(|(ours, theirs)| has_one_order && ours != theirs) {
            Some(at) => Err(self.difference(None, &feeds.iter().map(|feed| &feed[at..]).collect::<Vec<_>>())),
            None => Ok(()),
        }
    }

    fn difference(&self, step: Option<Step>, answers: &[impl std::fmt::Debug]) -> Box<Difference> {
        let answers =
            self.sides.iter().zip(answers).map(|(side, answer)| (side.name.clone(), format!("{answer:?}")));
        Box::new(Difference { step, answers: answers.collect(), part: None })
    }
}

fn or_error(reply: io::Result<Value>) -> Value {
    reply.unwrap_or_else(|error| Value::Error(format!("(no reply: {error})").into()))
}

/// EXEC ends one even with too many arguments.
fn ends_transaction(step: &Step) -> bool {
    let id = step.command().map(|command| command.id);
    matches!(id, Some(CommandId::Discard | CommandId::Reset)) || step.args[0].eq_ignore_ascii_case(b"EXEC")
}

fn may_share_a_write(earlier: &Step, later: &Step) -> bool {
    let needs_reply = later.follows_pause || later.args.iter().any(|arg| arg == LAST_DUMP);
    let is_one_sender = earlier.connection == later.connection && later.connection != Connection::Subscriber;
    // Redis 8.2 leaves out the error for a wrong password while it still has other replies to send.
    let is_login =
        later.command().is_some_and(|command| matches!(command.id, CommandId::Auth | CommandId::Hello));
    is_one_sender && !is_login && !needs_reply && cursor_position(earlier).is_none()
}
