//! Clients that record all that they ask and are told. They never send anything twice.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotway_harness::{Client, Value};

use crate::history::{Action, Operation, Outcome};

/// Between a client's requests, so that the run takes little CPU.
pub const PAUSE: Duration = Duration::from_millis(20);
/// Far beyond the proxies' own timeouts. A client that has waited this long leaves.
const TIMEOUT: Duration = Duration::from_secs(15);
/// The proxies cache the keys with this prefix.
pub const CACHED: &str = "cached";
const INCREMENT: &str = "\"return redis.call('incr', KEYS[1])\"";

/// The keys of one run, over all the slots.
pub struct Keys {
    pub prefix: String,
    pub counters: Vec<String>,
    pub registers: Vec<String>,
    pub logs: Vec<String>,
    pub queues: Vec<String>,
    pub blocking_queues: Vec<String>,
    pub twins: Vec<[String; 2]>,
    pub conveyors: Vec<[String; 2]>,
}

impl Keys {
    pub fn new(prefix: &str) -> Self {
        let keys =
            |kind: &str, count: usize| Vec::from_iter((0..count).map(|at| format!("{prefix}:{at}:{kind}")));
        let pairs = |kind: &str| {
            Vec::from_iter(keys(kind, 4).iter().map(|stem| ["a", "b"].map(|half| format!("{half}:{stem}"))))
        };
        Self {
            prefix: prefix.into(),
            counters: keys("counter", 9),
            registers: keys("register", 9),
            logs: keys("log", 9),
            queues: keys("queue", 4),
            blocking_queues: keys("blocking", 3),
            twins: pairs("twin"),
            conveyors: pairs("conveyor"),
        }
    }

    /// Leaves out the queues. With `async` a failover may undo a pop, after which nothing can be said of them.
    pub fn without_queues(self) -> Self {
        Self { queues: Vec::new(), blocking_queues: Vec::new(), conveyors: Vec::new(), ..self }
    }

    /// Whether the proxies cache them.
    pub fn are_cached(&self) -> bool {
        self.prefix == CACHED
    }

    pub fn lists(&self) -> impl Iterator<Item = &String> {
        let pairs = self.twins.iter().chain(&self.conveyors).flatten();
        self.logs.iter().chain(&self.queues).chain(&self.blocking_queues).chain(pairs)
    }

    pub fn all(&self) -> Vec<String> {
        self.counters.iter().chain(&self.registers).chain(self.lists()).cloned().collect()
    }
}

/// A connection to a proxy, which is made again when it has broken.
pub struct Line {
    proxy: String,
    connection: Option<Client>,
}

impl Line {
    pub fn new(proxy: String) -> Self {
        Self { proxy, connection: None }
    }

    /// The replies that arrive before the connection breaks, or `None` if nothing was sent.
    pub fn exchange(&mut self, commands: &[String]) -> Option<Vec<Value>> {
        let mut connection = self.connection.take().or_else(|| Client::try_connect(&self.proxy).ok())?;
        connection.stream().set_read_timeout(Some(TIMEOUT)).unwrap();
        let is_sent = connection.try_send_all(commands).is_ok();
        let replies =
            Vec::from_iter(commands.iter().map_while(|_| connection.try_read().ok().filter(|_| is_sent)));
        self.connection = (replies.len() == commands.len()).then_some(connection);
        Some(replies)
    }
}

pub struct Recorder<'a> {
    pub operations: Vec<Operation>,
    id: usize,
    line: Line,
    keys: &'a Keys,
    began: Instant,
    rng: Rng,
    tokens: u64,
}

/// An operation that is about to be sent: its key, what it is, and its command.
type Request = (String, Action, String);

pub fn outcome(reply: Option<&Value>) -> Outcome {
    match reply {
        None => Outcome::Unknown,
        Some(Value::Integer(number)) => Outcome::Number(*number),
        Some(reply) if reply.is_null() => Outcome::Null,
        Some(reply) => match reply.as_error().map(String::from_utf8_lossy) {
            Some(error) if error.starts_with("ERR outcome unknown") => Outcome::Unknown,
            // Every other error claims that nothing happened, and the checker holds it to that.
            Some(error) => Outcome::Refused(error.into_owned()),
            None => Outcome::Text(reply.as_str().map_or_else(|| format!("{reply:?}"), String::from)),
        },
    }
}

impl<'a> Recorder<'a> {
    pub fn new(id: usize, proxy: String, keys: &'a Keys, began: Instant, seed: u64) -> Self {
        let rng = Rng::with_seed(seed << 8 | id as u64);
        Self { operations: Vec::new(), id, line: Line::new(proxy), keys, began, rng, tokens: 0 }
    }

    /// Waits a moment, then makes one random request, pipeline or transaction.
    pub fn step(&mut self) {
        sleep(PAUSE);
        let keys = self.keys;
        let [counter, register, log] =
            [&keys.counters, &keys.registers, &keys.logs].map(|keys| self.pick(keys));
        let kinds = if keys.queues.is_empty() { 9 } else { 15 };
        match self.rng.u8(..kinds) {
            0 => self.pipeline(vec![(counter.clone(), Action::Increment, format!("INCR {counter}"))]),
            1 => self.pipeline(vec![(
                counter.clone(),
                Action::Increment,
                format!("EVAL {INCREMENT} 1 {counter}"),
            )]),
            2 => self.compare_and_set(counter),
            3 => {
                let token = self.token();
                self.pipeline(vec![(
                    register.clone(),
                    Action::Write(token.clone()),
                    format!("SET {register} {token}"),
                )]);
            }
            4 | 5 => self.read(&[counter], &[register]),
            6 => {
                let other = self.pick(&keys.logs);
                let appends = [log, other, log, other, log].map(|key| self.push(key, Action::Append));
                self.pipeline(appends.into());
            }
            7 => {
                let ([one, other], token) = (self.pick(&keys.twins), self.token());
                let append = |key: &String| {
                    (key.clone(), Action::Append(token.clone()), format!("RPUSH {key} {token}"))
                };
                self.transaction(vec![append(one), append(other)]);
            }
            8 => {
                let increment = (counter.clone(), Action::Increment, format!("INCR {counter}"));
                let requests = vec![self.push(log, Action::Append), increment];
                self.transaction(requests);
            }
            kind => self.use_a_queue(kind % 3, kind < 12),
        }
    }

    fn use_a_queue(&mut self, kind: u8, is_push: bool) {
        let keys = self.keys;
        let (queue, blocking, [source, destination]) =
            (self.pick(&keys.queues), self.pick(&keys.blocking_queues), self.pick(&keys.conveyors));
        let request = match kind {
            _ if is_push => self.push([queue, blocking, source][usize::from(kind)], Action::Push),
            0 => (queue.clone(), Action::Pop { blocks: false }, format!("LPOP {queue}")),
            1 => (blocking.clone(), Action::Pop { blocks: true }, format!("BLPOP {blocking} 0.1")),
            // Only where the elements end up is checked.
            _ if self.rng.bool() => {
                return drop(self.line.exchange(&[format!("BLMOVE {source} {destination} LEFT RIGHT 0.1")]));
            }
            _ => return drop(self.line.exchange(&[format!("LMOVE {source} {destination} LEFT RIGHT")])),
        };
        self.pipeline(vec![request]);
    }

    /// Waits for a job from any of the blocking queues, which keeps them so short that pops do block.
    pub fn work(&mut self) {
        sleep(PAUSE);
        let queues = &self.keys.blocking_queues;
        let pops = queues.iter().map(|key| (key.clone(), Action::Pop { blocks: true }, String::new()));
        self.record(pops.collect(), &[format!("BLPOP {} 0.3", queues.join(" "))], |index, replies| {
            match replies.first().and_then(Value::as_array) {
                Some([key, element]) if key.as_str() == Some(&queues[index]) => outcome(Some(element)),
                Some(_) => Outcome::Null,
                None => outcome(replies.first()),
            }
        });
    }

    /// Reads two keys so often that they stay in its proxy's cache.
    pub fn read_hot_keys(&mut self) {
        sleep(PAUSE / 4);
        self.read(&[&self.keys.counters[0]], &[&self.keys.registers[0]]);
    }

    pub fn read(&mut self, counters: &[&String], registers: &[&String]) {
        let read =
            |action: Action| move |key: &&String| (key.to_string(), action.clone(), format!("GET {key}"));
        let counters = counters.iter().map(read(Action::ReadCounter));
        self.pipeline(counters.chain(registers.iter().map(read(Action::ReadRegister))).collect());
    }

    fn pick<T>(&mut self, choices: &'a [T]) -> &'a T {
        &choices[self.rng.usize(..choices.len())]
    }

    fn token(&mut self) -> String {
        self.tokens += 1;
        format!("c{}-{}", self.id, self.tokens)
    }

    fn push(&mut self, key: &str, action: fn(String) -> Action) -> Request {
        let token = self.token();
        (key.to_owned(), action(token.clone()), format!("RPUSH {key} {token}"))
    }

    /// Sends `commands`, and records `requests` with the outcome that `judge` finds for each among the replies.
    fn record(
        &mut self,
        requests: Vec<Request>,
        commands: &[String],
        judge: impl Fn(usize, &[Value]) -> Outcome,
    ) {
        let start = self.began.elapsed();
        let Some(replies) = self.line.exchange(commands) else { return };
        let time = start..self.began.elapsed();
        for (index, (key, action, _)) in requests.into_iter().enumerate() {
            let (serial, outcome) = (self.operations.len() as u64, judge(index, &replies));
            self.operations.push(Operation {
                client: self.id,
                serial,
                key,
                action,
                time: time.clone(),
                outcome,
            });
        }
    }

    fn pipeline(&mut self, requests: Vec<Request>) {
        let (keys, commands): (Vec<_>, Vec<_>) =
            requests.iter().map(|it| (it.0.clone(), it.2.clone())).unzip();
        self.record(requests, &commands, |index, replies| {
            match replies.get(index).and_then(Value::as_array) {
                Some([key, element]) if key.as_str() == Some(&keys[index]) => outcome(Some(element)),
                _ => outcome(replies.get(index)),
            }
        });
    }

    fn transaction(&mut self, requests: Vec<Request>) {
        let queued = requests.iter().map(|(.., command)| command.clone());
        let commands = Vec::from_iter(["MULTI".into()].into_iter().chain(queued).chain(["EXEC".into()]));
        self.record(requests, &commands, |index, replies| {
            let exec = replies.get(commands.len() - 1);
            outcome(exec.and_then(Value::as_array).and_then(|replies| replies.get(index)).or(exec))
        });
    }

    /// An increment made with WATCH.
    fn compare_and_set(&mut self, key: &str) {
        let replies = self.line.exchange(&[format!("WATCH {key}"), format!("GET {key}")]).unwrap_or_default();
        let value = match [0, 1].map(|index| outcome(replies.get(index))) {
            [Outcome::Text(_), Outcome::Null] => 1,
            [Outcome::Text(_), Outcome::Text(text)] => {
                text.parse::<i64>().expect("a counter holds a number") + 1
            }
            _ => return drop(self.line.exchange(&["UNWATCH".into()])),
        };
        let commands = ["MULTI".into(), format!("SET {key} {value}"), "EXEC".into()];
        self.record(vec![(key.into(), Action::Increment, String::new())], &commands, |_, replies| {
            match replies.get(2).map(|exec| exec.as_array().and_then(<[Value]>::first).unwrap_or(exec)) {
                Some(reply) if reply.as_str() == Some("OK") => Outcome::Number(value),
                Some(reply) if reply.is_null() => Outcome::Refused("WATCH".into()),
                reply => outcome(reply),
            }
        });
    }
}
