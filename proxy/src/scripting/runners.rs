//! Runs scripts in the sandbox, each on a thread of its own, so that one which loops keeps no client from being served.
//!
//! The thread makes no request itself. It hands each call to the task of the script's client, and waits for the reply.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak, mpsc};
use std::time::{Duration, Instant};

use slotway_compute::Reply;
use slotway_protocol::{OwnedRequest, Protocol, Request, reply};
use slotway_script::{Allowance, Cache, Call, Digest, Error, Host, Libraries, Program, Rules};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::known::KnownScript;
use crate::base::fault::{Fault, Outcome};

/// So many scripts run at once. Further ones wait for their turn.
const MAX_THREADS: usize = 64;
const THREAD_STACK_BYTES: usize = 8 << 20;
const IDLE_THREAD_LIFE: Duration = Duration::from_secs(10);
/// A thread starts a new interpreter once its compiled scripts take this much.
const MAX_KEPT_BYTES: usize = 8 << 20;

const KILLED: &str = "Script killed by user with SCRIPT KILL...";
const TIMED_OUT: &str = "Script stopped: it has run for longer than script_timeout allows. Work on less data at a time, \
                         or raise that setting.";
const ABANDONED: &str = "Script stopped: a group has failed.";

pub struct Job {
    /// The library, if it is a function.
    pub script: Arc<KnownScript>,
    pub is_function: bool,
    /// Whether it came by EVAL_RO or its kin.
    pub is_read_only: bool,
    pub request: OwnedRequest,
    pub key_count: usize,
    pub protocol: Protocol,
    /// For `math.random`, which must give the same numbers if the script is run again.
    pub seed: u32,
    pub timeout: Duration,
    pub memory_limit_bytes: usize,
}

/// What a running script wants. Each but the last has to be [answered](Running::answer).
pub enum Event {
    Call(OwnedRequest, Protocol, Rules),
    MayCall(OwnedRequest),
    Ended(Outcome),
}

pub enum Answer {
    Reply(Vec<u8>),
    MayCall(Option<bool>),
}

/// A script is stopped when this is dropped.
pub struct Running {
    pub events: UnboundedReceiver<Event>,
    answers: mpsc::Sender<Answer>,
    state: Arc<State>,
}

struct State {
    is_function: bool,
    has_written: AtomicBool,
    reason_to_stop: OnceLock<&'static str>,
}

/// What a thread is given.
struct Task {
    job: Job,
    link: Link,
    _turn: OwnedSemaphorePermit,
}

/// A running script's end of its [`Running`].
struct Link {
    events: UnboundedSender<Event>,
    answers: mpsc::Receiver<Answer>,
    state: Arc<State>,
    rules: Rules,
    deadline: Instant,
}

/// Each with a number of its own. The one that has worked last is used first, so that the others can end.
type IdleThreads = Mutex<Vec<(u64, mpsc::Sender<Task>)>>;

pub struct Runners {
    turns: Arc<Semaphore>,
    idle: Arc<IdleThreads>,
    running: Mutex<Vec<Weak<State>>>,
}

impl Default for Runners {
    fn default() -> Self {
        Self { turns: Arc::new(Semaphore::new(MAX_THREADS)), idle: Arc::default(), running: Mutex::default() }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no thread panics while it holds the lock")
}

impl Runners {
    pub async fn start(&self, job: Job) -> Result<Running, Fault> {
        let turn = self.turns.clone().acquire_owned().await.expect("it is never closed");
        let (has_written, reason_to_stop) = Default::default();
        let state = Arc::new(State { is_function: job.is_function, has_written, reason_to_stop });
        let mut running = lock(&self.running);
        running.retain(|state| state.strong_count() > 0);
        running.push(Arc::downgrade(&state));
        drop(running);
        let ((sender, events), (answers, receiver)) = (unbounded_channel(), mpsc::channel());
        let (rules, deadline) = (Rules::default(), Instant::now() + job.timeout);
        let task = Task {
            job,
            link: Link { events: sender, answers: receiver, state: state.clone(), rules, deadline },
            _turn: turn,
        };
        let (waiting, idle) = (lock(&self.idle).pop(), self.idle.clone());
        match waiting {
            Some((_, thread)) => {
                thread.send(task).expect("a thread that was taken from the list waits for its task")
            }
            None => {
                let thread = std::thread::Builder::new().name("script".into()).stack_size(THREAD_STACK_BYTES);
                let started = thread.spawn(move || work(task, &idle));
                started.map_err(|error| {
                    Fault::unavailable(format_args!("no thread can be started for the script: {error}"))
                })?;
            }
        }
        Ok(Running { events, answers, state })
    }

    /// Stops the running scripts, or functions, that have not written. `None` if none runs, and false if all have written.
    pub fn kill(&self, is_function: bool) -> Option<bool> {
        let running = Vec::from_iter(lock(&self.running).iter().filter_map(Weak::upgrade));
        let kill = |state: &Arc<State>| {
            !state.has_written.load(Ordering::SeqCst) && state.reason_to_stop.set(KILLED).is_ok()
        };
        running
            .iter()
            // A thread holds on to a script for a moment after it has ended.
            .filter(|state| state.is_function == is_function && state.reason_to_stop.get().is_none())
            .map(kill)
            .reduce(|one, other| one || other)
    }
}

impl Running {
    pub fn answer(&self, answer: Answer) {
        let _ = self.answers.send(answer);
    }

    /// To be called before each write. Returns false if the script has been killed, and must not make it.
    pub fn may_write(&self) -> bool {
        self.state.has_written.store(true, Ordering::SeqCst);
        self.state.reason_to_stop.get().is_none()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.state.reason_to_stop.set(ABANDONED);
    }
}

/// A thread's interpreters.
#[derive(Default)]
struct Compiled {
    scripts: Cache,
    /// The library that it has used last.
    library: Option<(Digest, Libraries)>,
}

fn work(mut task: Task, idle: &IdleThreads) {
    let ((sender, tasks), number, mut compiled) = (mpsc::channel(), fastrand::u64(..), Compiled::default());
    loop {
        let Task { job, mut link, _turn } = task;
        let outcome = compiled.run(&job, &mut link);
        if compiled.scripts.interpreter_bytes()
            + compiled.library.as_ref().map_or(0, |it| it.1.interpreter_bytes())
            > MAX_KEPT_BYTES
        {
            compiled = Compiled::default();
        }
        lock(idle).push((number, sender.clone()));
        let _ = link.events.send(Event::Ended(outcome));
        drop((job, link, _turn));
        task = loop {
            match tasks.recv_timeout(IDLE_THREAD_LIFE) {
                Ok(next) => break next,
                Err(_) if lock(idle).extract_if(.., |(it, _)| *it == number).count() > 0 => return,
                Err(_) => {}
            }
        };
    }
}

impl Compiled {
    fn run(&mut self, job: &Job, link: &mut Link) -> Outcome {
        let (KnownScript { source, digest, .. }, refusal) =
            (&*job.script, |error: Error| Fault::new(error.0));
        if !job.is_function {
            let script = self
                .scripts
                .get(digest)
                .cloned()
                .map_or_else(|| self.scripts.load(source), Ok)
                .map_err(refusal)?;
            return link.run(script.program(), job);
        }
        let libraries = match &self.library {
            Some((loaded, libraries)) if loaded == digest => libraries,
            _ => {
                let (mut libraries, allowance) = (
                    Libraries::default(),
                    Allowance { time: job.timeout, memory_bytes: job.memory_limit_bytes },
                );
                libraries.load(source, false, Some(allowance)).map_err(refusal)?;
                &self.library.insert((*digest, libraries)).1
            }
        };
        let function = libraries
            .callable(job.request.view().arg(1))
            .ok_or_else(|| Fault::new("ERR Function not found"))?;
        link.run(function.program(), job)
    }
}

impl Link {
    fn run(&mut self, program: Program<'_>, job: &Job) -> Outcome {
        if job.is_read_only && program.rules.declares_flags && !program.rules.no_writes {
            return Err(Fault::new("ERR Can not execute a script with write flag using *_ro command."));
        }
        self.rules = Rules { no_writes: program.rules.no_writes || job.is_read_only, ..program.rules };
        slotway_script::seed_random_numbers(job.seed);
        let mut reply = Reply::new(job.protocol);
        let call = Call {
            request: job.request.view(),
            key_count: job.key_count,
            memory_limit_bytes: job.memory_limit_bytes,
        };
        // An error that the script ends with is its reply, whatever its code, and no failure of a group.
        if let Err(error) = program.run(self, call, &mut reply) {
            let message = String::from_utf8_lossy(error.message());
            let names_limit = message.starts_with("ERR Script stopped: ");
            reply.bytes.clear();
            match names_limit {
                true => reply.error(message.replace("script-memory-limit", "script_memory_limit")),
                false => reply.error(error.message()),
            }
        }
        Ok(reply.bytes)
    }

    fn ask(&mut self, event: Event) -> Option<Answer> {
        self.reason_to_stop().is_none().then(|| self.events.send(event).ok())??;
        self.answers.recv().inspect_err(|_| _ = self.state.reason_to_stop.set(ABANDONED)).ok()
    }
}

impl Host for Link {
    fn call(&mut self, request: Request<'_>, reply: &mut Reply) -> Result<(), Error> {
        match self.ask(Event::Call(request.to_owned(), reply.protocol, self.rules)) {
            Some(Answer::Reply(error)) if reply::is_error(&error) => {
                Err(Error(error[1..].trim_ascii_end().to_vec()))
            }
            Some(Answer::Reply(bytes)) => {
                reply.bytes = bytes;
                Ok(())
            }
            _ => Err(Error(Vec::new())),
        }
    }

    fn may_call(&mut self, request: Request<'_>) -> Option<bool> {
        if let Some(Answer::MayCall(answer)) = self.ask(Event::MayCall(request.to_owned())) {
            answer
        } else {
            None
        }
    }

    /// Each write is a command of its own on its server, and is replicated.
    fn replicate_to(&mut self, _aof: bool, _replicas: bool) {}

    fn reason_to_stop(&mut self) -> Option<&'static str> {
        if Instant::now() >= self.deadline {
            let _ = self.state.reason_to_stop.set(TIMED_OUT);
        }
        self.state.reason_to_stop.get().copied()
    }

    fn has_failed(&self) -> bool {
        self.state.reason_to_stop.get().is_some()
    }
}
