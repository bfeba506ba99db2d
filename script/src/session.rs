//! The state of one run of Lua code: a script's, or a library's while it registers its functions.

use std::rc::Rc;
use std::time::Instant;

use slotway_protocol::OwnedRequest;

use super::convert;
use super::libraries::Function;
use super::vm::{self, Failure, Stack, Vm};
use crate::host::Host;
use slotway_compute::Reply;

pub(crate) const OUT_OF_MEMORY: &str = "Script stopped: it needs more memory than script-memory-limit allows. \
    Work on less data at a time, or raise that setting.";

pub(crate) struct Session<'a, 'server> {
    pub task: Task<'a, 'server>,
    /// The error that ends the run, whatever the code does to catch it.
    stopped: Option<&'static str>,
    /// The source and line where the uncaught error was raised.
    pub failed_at: Option<(Vec<u8>, i32)>,
}

pub(crate) enum Task<'a, 'server> {
    Run(Run<'a, 'server>),
    Load(Load<'a>),
}

pub(crate) struct Run<'a, 'server> {
    pub host: &'a mut (dyn Host + 'server),
    pub buffers: &'a mut Buffers,
}

pub(crate) struct Load<'a> {
    pub vm: &'a Rc<Vm>,
    pub functions: &'a mut Vec<Function>,
    pub deadline: Option<Instant>,
}

/// The command that a script is calling and its reply, whose protocol is the one `redis.setresp` chose.
#[derive(Default)]
pub(crate) struct Buffers {
    pub request: OwnedRequest,
    pub reply: Reply,
}

impl<'a, 'server> Session<'a, 'server> {
    pub fn new(task: Task<'a, 'server>) -> Self {
        Self { task, stopped: None, failed_at: None }
    }

    /// The error that ends the run, if there is one by now.
    #[inline]
    pub fn stop_reason(&self, stack: Stack) -> Option<&'static str> {
        self.stopped.or_else(|| stack.heap().is_exceeded().then_some(OUT_OF_MEMORY))
    }

    fn refuse_if_stopped(&self, stack: Stack) -> Result<(), Failure> {
        self.stop_reason(stack).map_or(Ok(()), |message| Err(convert::throw(stack, message)))
    }
}

/// Called every so many instructions. Fails once the code has been killed or has run out of time or memory.
pub(crate) fn check(stack: Stack) -> Result<(), Failure> {
    if !stack.heap().is_exceeded() {
        stack.collect_if_due();
    }
    vm::with_session(|session| {
        if session.stopped.is_none() {
            session.stopped = match &mut session.task {
                Task::Run(run) => run.host.reason_to_stop(),
                Task::Load(load) => {
                    load.deadline.filter(|&at| Instant::now() >= at).map(|_| "FUNCTION LOAD timeout")
                }
            };
        }
        session.refuse_if_stopped(stack)
    })
}

/// Gives a function of the `redis` table the running script.
#[inline]
pub(crate) fn with_run<T>(
    stack: Stack,
    visit: impl FnOnce(&mut Run) -> Result<T, Failure>,
) -> Result<T, Failure> {
    vm::with_session(|session| {
        // The kill may have struck in a coroutine, whose resumer must not go on to write.
        session.refuse_if_stopped(stack)?;
        match &mut session.task {
            Task::Run(run) => {
                let outcome = visit(run);
                if run.host.has_failed() {
                    session.stopped = run.host.reason_to_stop();
                    session.refuse_if_stopped(stack)?;
                }
                outcome
            }
            Task::Load(_) => Err(convert::throw(stack, "This function can only be called inside a script")),
        }
    })
}
