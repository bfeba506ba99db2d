//! A sandboxed interpreter, and how a script or function runs on it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use slotway_protocol::{Protocol, Request};

use super::convert::{self, ReplyWriter};
use super::libraries::Function;
use super::session::{Buffers, Load, OUT_OF_MEMORY, Run, Session, Task};
use super::vm::{self, Kept, Kind, Returns, Stack, Vm};
use super::{api, library, register, sandbox};
use crate::flags::Rules;
use crate::host::Host;
use slotway_compute::Reply;

/// What stays at the bottom of the interpreter's stack, where no Lua code can reach it.
mod slot {
    pub const REAL_GLOBALS: i32 = 1;
    pub const ERROR_HANDLER: i32 = 2;
    /// The globals that a library has while it loads.
    pub const LOADING_GLOBALS: i32 = 3;
    /// The strings `KEYS` and `ARGV`, which are thus hashed only once.
    pub const ARGUMENT_NAMES: [i32; 2] = [4, 5];
    pub const COUNT: i32 = 5;
}

/// A buffer is let go after a command or reply larger than this.
const KEPT_BUFFER_BYTES: usize = 64 * 1024;
/// The collector is nudged after so many runs, in case a script stopped it.
const RUNS_PER_COLLECTION: u32 = 64;

/// EVAL's scripts share one engine, and functions another.
pub(crate) struct Engine {
    vm: Rc<Vm>,
    buffers: RefCell<Buffers>,
    runs: Cell<u32>,
}

/// What a library's code may take while it registers its functions.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub time: Duration,
    pub memory_bytes: usize,
}

/// A script or function that is ready to run.
#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub(crate) engine: &'a Engine,
    pub(crate) code: &'a Kept,
    /// The script's digest or the function's name, for errors.
    pub(crate) name: &'a [u8],
    pub rules: Rules,
}

/// One call of a script or function.
pub struct Call<'a> {
    /// EVAL, FCALL or one of their kin.
    pub request: Request<'a>,
    pub key_count: usize,
    /// For the interpreter's heap, or 0 for none.
    pub memory_limit_bytes: usize,
}

impl Program<'_> {
    /// Appends what it returns to `reply`.
    pub fn run(self, host: &mut dyn Host, call: Call, reply: &mut Reply) -> Result<(), ScriptError> {
        self.engine.run(self, host, call, reply)
    }
}

impl Engine {
    pub fn new(for_functions: bool) -> Rc<Self> {
        let vm = Vm::new();
        let stack = vm.stack();
        sandbox::restrict(stack);
        library::open(stack);
        api::push(stack);
        if !for_functions {
            sandbox::define(stack, stack.top(), api::EVAL_ONLY);
        }
        stack.set_field(Stack::GLOBALS, "redis");
        sandbox::seal(stack);
        stack.push_native(note_failure);
        register::push_loading_globals(stack);
        stack.push_bytes("KEYS");
        stack.push_bytes("ARGV");
        assert_eq!(stack.top(), slot::COUNT);
        stack.watch();
        Rc::new(Self { vm, buffers: RefCell::default(), runs: Cell::new(0) })
    }

    pub fn used_bytes(&self) -> usize {
        self.vm.heap().used_bytes()
    }

    /// Compiles `source`, or gives the compiler's message.
    pub fn compile(&self, source: &[u8], name: &str) -> Result<Kept, Vec<u8>> {
        let stack = self.vm.stack();
        if stack.compile(source, name.as_bytes()) {
            return Ok(self.vm.keep(stack));
        }
        let message = stack.as_bytes(-1).unwrap_or_default().to_vec();
        stack.pop(1);
        Err(message)
    }

    /// Runs a library's code, and gives the functions that it registered or else its error.
    pub fn register(&self, code: &Kept, allowance: Option<Allowance>) -> Result<Vec<Function>, Vec<u8>> {
        self.limit_memory(allowance.map_or(0, |allowance| allowance.memory_bytes));
        let deadline = allowance.map(|allowance| Instant::now() + allowance.time);
        let (stack, mut functions) = (self.vm.stack(), Vec::new());
        let mut session =
            Session::new(Task::Load(Load { vm: &self.vm, functions: &mut functions, deadline }));
        stack.push_copy(slot::LOADING_GLOBALS);
        sandbox::point_view(stack, Stack::GLOBALS);
        code.push();
        let outcome = self.call(&mut session, 0);
        stack.push_copy(slot::REAL_GLOBALS);
        sandbox::point_view(stack, Stack::GLOBALS);
        self.tidy();
        outcome.map(|()| functions).map_err(|failure| failure.message)
    }

    fn run(
        &self,
        program: Program,
        host: &mut dyn Host,
        call: Call,
        reply: &mut Reply,
    ) -> Result<(), ScriptError> {
        self.limit_memory(call.memory_limit_bytes);
        let (stack, buffers) = (self.vm.stack(), &mut *self.buffers.borrow_mut());
        buffers.reply.protocol = Protocol::Resp2;
        program.code.push();
        let arguments = self.pass_arguments(&call, program.rules.is_function);
        let mut session = Session::new(Task::Run(Run { host, buffers }));
        let outcome = self.call(&mut session, arguments);
        let outcome = match outcome.map_err(|failure| failure.locate(program.name, session.failed_at)) {
            Ok(()) if stack.kind(-1) != Kind::Table || stack.push_field(-1, "err") != Kind::String => {
                stack.set_top(slot::COUNT + 1);
                let start = reply.bytes.len();
                ReplyWriter::new(stack, reply, buffers.reply.protocol).write(0);
                if stack.heap().is_exceeded() {
                    reply.bytes.truncate(start);
                    Err(ScriptError::stopped(OUT_OF_MEMORY))
                } else {
                    Ok(())
                }
            }
            Ok(()) => {
                stack.pop(1);
                Err(ScriptError::read(stack))
            }
            Err(failure) => Err(failure),
        };
        if buffers.request.allocated_bytes().max(buffers.reply.bytes.capacity()) > KEPT_BUFFER_BYTES {
            *buffers = Buffers::default();
        }
        self.tidy();
        outcome
    }

    /// Gives a function its keys and other arguments as two parameters, and a script as two globals.
    fn pass_arguments(&self, call: &Call, is_function: bool) -> i32 {
        let (stack, first_other) = (self.vm.stack(), 3 + call.key_count);
        let ranges = [3..first_other, first_other..call.request.len()];
        for (name, range) in slot::ARGUMENT_NAMES.into_iter().zip(ranges) {
            if !is_function {
                stack.push_copy(name);
            }
            stack.push_table(range.len(), 0);
            for (index, position) in range.zip(1..) {
                stack.push_bytes(call.request.arg(index));
                stack.set_element(-2, position);
            }
            if !is_function {
                stack.set(slot::REAL_GLOBALS);
            }
        }
        if is_function { 2 } else { 0 }
    }

    /// Calls the function on the stack, and leaves its result there.
    fn call(&self, session: &mut Session, arguments: i32) -> Result<(), ScriptError> {
        let stack = self.vm.stack();
        let has_returned = vm::enter(session, || stack.call(arguments, Some(1), Some(slot::ERROR_HANDLER)));
        if let Some(message) = session.stop_reason(stack) {
            stack.watch();
            return Err(ScriptError::stopped(message));
        }
        if has_returned { Ok(()) } else { Err(ScriptError::read(stack)) }
    }

    /// Garbage from earlier runs is not held against this one.
    fn limit_memory(&self, limit_bytes: usize) {
        self.vm.heap().begin(limit_bytes);
        self.vm.stack().collect_if_due();
    }

    fn tidy(&self) {
        let stack = self.vm.stack();
        stack.set_top(slot::COUNT);
        if stack.heap().is_exceeded() {
            // Arguments that passed the limit would otherwise stop the next script too.
            for name in slot::ARGUMENT_NAMES {
                stack.push_copy(name);
                stack.push_nil();
                stack.set(slot::REAL_GLOBALS);
            }
            stack.collect_if_due();
        }
        self.runs.set(self.runs.get().wrapping_add(1));
        if self.runs.get().is_multiple_of(RUNS_PER_COLLECTION) {
            self.vm.collect_garbage(1);
        }
    }
}

/// Sees an uncaught error while the calls that led to it are still there.
fn note_failure(stack: Stack) -> Returns {
    let frame = stack.frame(1).and_then(|frame| if frame.is_native { stack.frame(2) } else { Some(frame) });
    vm::with_session(|session| session.failed_at = frame.map(|frame| (frame.source, frame.line)));
    Ok(1)
}

/// An error that a script raised or returned.
pub struct ScriptError {
    message: Vec<u8>,
    /// Whether it is a command's error, which the host has seen already.
    pub is_counted: bool,
}

impl ScriptError {
    fn stopped(reason: &str) -> Self {
        Self { message: format!("ERR {reason}").into(), is_counted: false }
    }

    /// Reads the value at the top of the stack.
    fn read(stack: Stack) -> Self {
        let (value, mut is_counted) = (stack.top(), false);
        let message = match stack.kind(value) {
            Kind::Table => {
                stack.push_field(value, convert::COUNTED_FIELD);
                is_counted = stack.is_true(-1);
                stack.push_field(value, "err");
                stack.as_bytes(-1).unwrap_or(b"ERR unknown error").to_vec()
            }
            Kind::String | Kind::Number => [b"ERR ", stack.as_bytes(value).unwrap_or_default()].concat(),
            Kind::Nil => b"ERR nil".to_vec(),
            Kind::Boolean => format!("ERR {}", stack.is_true(value)).into(),
            other => format!("ERR {}: {:p}", other.name(), stack.address(value)).into(),
        };
        Self { message: convert::until_zero(&message).to_vec(), is_counted }
    }

    fn locate(mut self, name: &[u8], place: Option<(Vec<u8>, i32)>) -> Self {
        if let Some((source, line)) = place {
            self.message
                .extend([b" script: ", name, b", on ", &source, format!(":{line}.").as_bytes()].concat());
        }
        self
    }

    pub fn message(&self) -> &[u8] {
        convert::trim_line_ends(&self.message)
    }
}
