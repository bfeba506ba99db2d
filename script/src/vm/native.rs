//! Rust functions that Lua calls: how they read their arguments, and how their errors are raised.

use std::ffi::{c_int, c_void};

use mlua_sys as ffi;

use super::{Kind, Stack};

/// How many instructions a script runs between two looks at whether it may go on.
const INSTRUCTIONS_PER_CHECK: i32 = 10_000;

/// How many values, at the top of the stack, a function returns.
pub(crate) type Returns = Result<i32, Failure>;
pub(crate) type Native = fn(Stack) -> Returns;
/// Looks at the arguments of one of Lua's own functions before it runs, and may change them.
pub(crate) type Guard = fn(Stack) -> Result<(), Failure>;

/// An error to raise in the script.
pub(crate) enum Failure {
    /// A string, which gets the caller's file and line in front.
    Message(Vec<u8>),
    /// What is wrong with the argument at this position.
    Argument(i32, String),
    /// The value at the top of the stack.
    Thrown,
}

impl Failure {
    pub fn new(message: impl Into<Vec<u8>>) -> Self {
        Self::Message(message.into())
    }

    /// Fails if a buffer that is being filled for the script has passed the limit on its memory.
    #[inline]
    pub fn unless_room_for(buffer: &[u8], stack: Stack) -> Result<(), Self> {
        if stack.heap().admits_buffer(buffer.len()) { Ok(()) } else { Err(Self::new("not enough memory")) }
    }

    /// Fails with `problem` about the argument at `position`, unless `holds`.
    pub fn unless(holds: bool, position: i32, problem: &str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::Argument(position, problem.to_owned())) }
    }

    /// Leaves the value to raise at the top of the stack.
    #[cold]
    fn push(self, stack: Stack) {
        let message = match self {
            Self::Thrown => return,
            Self::Message(message) => message,
            Self::Argument(position, problem) => {
                let frame = stack.frame(0).expect("a native function is running");
                let name = frame.name.as_deref().unwrap_or("?");
                match position - i32::from(frame.is_method) {
                    0 if frame.is_method => format!("calling '{name}' on bad self ({problem})").into(),
                    position => format!("bad argument #{position} to '{name}' ({problem})").into(),
                }
            }
        };
        stack.set_top(0);
        stack.push_position();
        stack.push_bytes([stack.string(-1).unwrap_or_default(), &message].concat());
    }
}

/// The index of the running closure's value number `position`, from 1.
pub(crate) const fn upvalue(position: i32) -> i32 {
    // The first holds the Rust function.
    ffi::lua_upvalueindex(position + 1)
}

impl<'a> Stack<'a> {
    pub fn push_native(self, function: Native) {
        self.push_closure(function, 0);
    }

    /// Pops `values`, and pushes a function that finds them at [`upvalue`].
    pub fn push_closure(self, function: Native, values: i32) {
        self.push_entry(call_native, function as *mut c_void, values);
    }

    /// Replaces one of Lua's own functions, which must have no upvalues, with one that asks `guard` first.
    pub fn guard(self, guard: Guard) {
        self.push_entry(call_guarded, guard as *mut c_void, 1);
    }

    fn push_entry(self, entry: ffi::lua_CFunction, function: *mut c_void, values: i32) {
        // SAFETY: the caller pushed the values, and `function` has the type that `entry` takes it for.
        unsafe {
            ffi::lua_pushlightuserdata(self.state(), function);
            self.insert(-values - 1);
            ffi::lua_pushcclosure(self.state(), entry, values + 1);
        }
    }

    /// Makes this thread, and the coroutines that it creates, ask the session regularly whether to go on.
    pub fn watch(self) {
        self.check_every(INSTRUCTIONS_PER_CHECK);
    }

    pub(super) fn check_every(self, instructions: i32) {
        // SAFETY: this only sets fields of the state.
        unsafe { ffi::lua_sethook(self.state(), Some(check_session), ffi::LUA_MASKCOUNT, instructions) };
    }

    pub fn wrong_type(self, position: i32, expected: Kind) -> Failure {
        let found = self.kind(position).name();
        Failure::Argument(position, format!("{} expected, got {found}", expected.name()))
    }

    pub fn expect(self, position: i32, kind: Kind) -> Result<(), Failure> {
        if self.kind(position) == kind { Ok(()) } else { Err(self.wrong_type(position, kind)) }
    }

    pub fn is_omitted(self, position: i32) -> bool {
        position > self.top() || self.kind(position) == Kind::Nil
    }

    pub fn bytes_argument(self, position: i32) -> Result<&'a [u8], Failure> {
        self.as_bytes(position).ok_or_else(|| self.wrong_type(position, Kind::String))
    }

    pub fn number_argument(self, position: i32) -> Result<f64, Failure> {
        self.as_number(position).ok_or_else(|| self.wrong_type(position, Kind::Number))
    }

    /// A number cut down to 32 bits, as Lua's own functions take their integers.
    pub fn integer_argument(self, position: i32) -> Result<i32, Failure> {
        Ok(crate::convert::truncate(self.number_argument(position)?) as i32)
    }

    pub fn integer_argument_or(self, position: i32, default: i32) -> Result<i32, Failure> {
        if self.is_omitted(position) { Ok(default) } else { self.integer_argument(position) }
    }
}

/// Runs Rust code that Lua called. Returns its value, or leaves its error on the stack with nothing of it left
/// to drop.
#[inline]
fn from_lua<T>(stack: Stack, run: impl FnOnce(Stack) -> Result<T, Failure>) -> Option<T> {
    let heap = stack.heap();
    heap.is_in_lua.set(false);
    let value = run(stack).map_err(|failure| failure.push(stack)).ok();
    // The allocator alerts only the main thread, and this may be a coroutine.
    if heap.needs_check() {
        stack.check_every(1);
    }
    heap.is_in_lua.set(true);
    value
}

unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_closure` put a `Native` in the first upvalue, where scripts cannot reach it. This frame
    // owns nothing when the error jumps out of it.
    unsafe {
        let stack = Stack::new(state);
        let function: Native = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        match from_lua(stack, function) {
            Some(count) => count,
            None => ffi::lua_error(state),
        }
    }
}

unsafe extern "C-unwind" fn call_guarded(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: as for `call_native`, with a `Guard`. The guarded function runs in this call's Lua frame, so
    // that its errors name the right function and line.
    unsafe {
        let stack = Stack::new(state);
        let guard: Guard = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        match from_lua(stack, guard) {
            Some(()) => ffi::lua_tocfunction(state, upvalue(1)).expect("only C functions are guarded")(state),
            None => ffi::lua_error(state),
        }
    }
}

unsafe extern "C-unwind" fn check_session(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua passes a live state.
    let stack = unsafe { Stack::new(state) };
    stack.watch();
    if from_lua(stack, crate::session::check).is_none() {
        // Whatever catches this error is stopped again at its next instruction.
        stack.check_every(1);
        // SAFETY: the error is on the stack, and this frame owns nothing.
        unsafe { ffi::lua_error(state) }
    }
}
