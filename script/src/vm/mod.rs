//! The Lua interpreter, through its C interface. All of scripting's `unsafe` is in this folder.
//!
//! The mlua crate's safe interface raises a Rust function's error as an opaque object with a traceback, whereas scripts
//! written for Redis catch strings and tables and match on their text.
//!
//! Lua raises an error with `longjmp`, which runs no destructors, so it must not cross a Rust frame that owns
//! anything. [`Stack`] therefore offers only operations that do not raise: tables are accessed raw, calls are
//! protected, only Lua's own code is ever refused memory ([`heap`]), and the sandbox has no way to make a
//! finalizer. A native function returns its error, and [`native`] raises it once the function's frame is gone.
//! None of this unwinds, so it works alike under `panic = "abort"`.
#![allow(unsafe_code)]

mod heap;
mod native;
mod scoped;
mod stack;

use std::rc::Rc;

use mlua_sys as ffi;

pub(super) use heap::Heap;
pub(super) use native::{Failure, Guard, Native, Returns, upvalue};
pub(super) use scoped::{enter, with_session};
pub(super) use stack::{Kind, Stack};

/// One interpreter with its own globals and heap.
pub(super) struct Vm {
    state: *mut ffi::lua_State,
    /// The state points to it. A `Box` would claim to be the only way there.
    heap: Rc<Heap>,
}

impl Vm {
    /// An interpreter with the base, coroutine, table, string and math libraries.
    pub fn new() -> Rc<Self> {
        let heap = Rc::new(Heap::unlimited());
        // SAFETY: the heap outlives the state and refuses nothing yet, so the state is valid and opening a library cannot fail.
        unsafe {
            let state = ffi::lua_newstate(heap::allocate, Rc::as_ptr(&heap).cast_mut().cast());
            heap.main_thread.set(state);
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            for message in heap::UNPROTECTED_MESSAGES {
                Stack::new(state).push_bytes(message);
                ffi::luaL_ref(state, ffi::LUA_REGISTRYINDEX);
            }
            Rc::new(Self { state, heap })
        }
    }

    pub fn stack(&self) -> Stack<'_> {
        // SAFETY: the state lives as long as `self`.
        unsafe { Stack::new(self.state) }
    }

    pub fn heap(&self) -> &Heap {
        &self.heap
    }

    /// Does the collection that allocating `kibibytes` would cause, and restarts a stopped collector.
    pub fn collect_garbage(&self, kibibytes: i32) {
        // SAFETY: no object has a finalizer, so nothing is raised.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCSTEP, kibibytes) };
    }

    /// Pops a value from `stack`, which is one of this interpreter's, and keeps it alive.
    pub fn keep(self: &Rc<Self>, stack: Stack) -> Kept {
        // SAFETY: the registry is a table, and the caller pushed the value.
        Kept { vm: self.clone(), slot: unsafe { ffi::luaL_ref(stack.state(), ffi::LUA_REGISTRYINDEX) } }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: every `Stack` and `Kept` of this state borrows or shares `self`, so none is left.
        unsafe { ffi::lua_close(self.state) }
    }
}

/// A Lua value that Rust holds on to.
pub(super) struct Kept {
    vm: Rc<Vm>,
    slot: i32,
}

impl Kept {
    /// Pushes the value on its interpreter's main stack.
    #[inline]
    pub fn push(&self) {
        self.vm.stack().push_element(ffi::LUA_REGISTRYINDEX, self.slot as usize);
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        // SAFETY: the slot came from `luaL_ref` on this state, and is released once.
        unsafe { ffi::luaL_unref(self.vm.state, ffi::LUA_REGISTRYINDEX, self.slot) }
    }
}
