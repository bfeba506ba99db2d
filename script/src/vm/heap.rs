//! An interpreter's memory: its allocator, and the limit on it.
//!
//! Lua 5.1 cannot collect garbage when an allocation fails, and an allocation must not fail under a Rust frame.
//! So the limit is kept in two ways. A heap that has grown far asks for the instruction hook, which collects
//! and then judges what is left. And one instruction or one of Lua's own functions, which no hook interrupts,
//! is refused the memory that would pass the limit.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use mlua_sys as ffi;

use super::Stack;

/// More than Lua adds to a stack for the most values that one call may pass.
const STACK_GROWTH_BYTES: usize = 256 * 1024;

/// Lua makes these messages where it has nobody to raise an error to, and would exit if it could not. They are
/// kept alive, so that making them allocates nothing.
pub(super) const UNPROTECTED_MESSAGES: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

pub(crate) struct Heap {
    /// Null until the interpreter exists.
    pub(super) main_thread: Cell<*mut ffi::lua_State>,
    /// Whether the innermost running code is Lua's, under a protected call, so that an allocation may fail.
    pub(super) is_in_lua: Cell<bool>,
    used_bytes: Cell<usize>,
    limit_bytes: Cell<usize>,
    /// What the last full collection left.
    live_bytes: Cell<usize>,
    collect_at_bytes: Cell<usize>,
    is_exceeded: Cell<bool>,
}

impl Heap {
    pub(super) fn unlimited() -> Self {
        Self {
            main_thread: Cell::new(null_mut()),
            is_in_lua: Cell::new(false),
            used_bytes: Cell::new(0),
            limit_bytes: Cell::new(usize::MAX),
            live_bytes: Cell::new(0),
            collect_at_bytes: Cell::new(usize::MAX),
            is_exceeded: Cell::new(false),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.get()
    }

    /// Starts a run under this limit, where 0 is none.
    #[inline]
    pub fn begin(&self, limit_bytes: usize) {
        self.limit_bytes.set(if limit_bytes == 0 { usize::MAX } else { limit_bytes });
        self.is_exceeded.set(false);
        self.plan_collection();
    }

    /// Whether the run has needed more than the limit. It stays so, whatever is freed afterwards.
    pub fn is_exceeded(&self) -> bool {
        self.is_exceeded.get()
    }

    /// Whether a buffer that Rust fills for the script may be this long. A table can hold another many times
    /// over, so its encoding may be vastly larger than the heap.
    #[inline]
    pub fn admits_buffer(&self, bytes: usize) -> bool {
        if bytes > self.limit_bytes.get() {
            self.is_exceeded.set(true);
        }
        !self.is_exceeded()
    }

    #[inline]
    pub(super) fn needs_check(&self) -> bool {
        self.is_exceeded() || self.used_bytes() > self.collect_at_bytes.get()
    }

    /// Garbage may fill half of the room that is left. The floor keeps a nearly full heap from being collected
    /// after every allocation.
    #[inline]
    fn plan_collection(&self) {
        let (live, limit) = (self.live_bytes.get(), self.limit_bytes.get());
        let garbage = (limit.saturating_sub(live) / 2).max(limit / 16);
        self.collect_at_bytes.set(live.saturating_add(garbage).min(limit));
    }

    /// Counts a block's growth, unless it is refused.
    #[inline]
    fn grow(&self, old_bytes: usize, new_bytes: usize) -> bool {
        let used_bytes = self.used_bytes().saturating_add(new_bytes - old_bytes);
        if used_bytes > self.collect_at_bytes.get() {
            // SAFETY: the limit is set only once the interpreter exists, and a hook may be set at any time.
            unsafe { Stack::new(self.main_thread.get()) }.check_every(1);
            // Lua grows a suspended coroutine's stack unprotected, so nothing that could be that is refused.
            let could_be_stack = old_bytes > 0 && new_bytes <= 2 * old_bytes + STACK_GROWTH_BYTES;
            if used_bytes > self.limit_bytes.get() && self.is_in_lua.get() && !could_be_stack {
                self.is_exceeded.set(true);
                return false;
            }
        }
        self.used_bytes.set(used_bytes);
        true
    }
}

impl<'a> Stack<'a> {
    #[inline]
    pub fn heap(self) -> &'a Heap {
        let mut heap = null_mut();
        // SAFETY: every state is made with a `Heap` as its allocator's data, which outlives it.
        unsafe {
            ffi::lua_getallocf(self.state(), &mut heap);
            &*heap.cast()
        }
    }

    /// Frees all garbage if the heap has grown far, and notes whether what is left passes the limit.
    #[inline]
    pub fn collect_if_due(self) {
        let heap = self.heap();
        if heap.needs_check() {
            // SAFETY: no object has a finalizer and no allocation fails outside Lua code, so nothing is raised.
            unsafe { ffi::lua_gc(self.state(), ffi::LUA_GCCOLLECT, 0) };
            heap.live_bytes.set(heap.used_bytes());
            heap.is_exceeded.set(heap.is_exceeded() || heap.used_bytes() > heap.limit_bytes.get());
            heap.plan_collection();
        }
    }
}

/// Uses the C allocator, which is not metered: garbage that awaits collection must not get keys evicted.
pub(super) unsafe extern "C" fn allocate(
    heap: *mut c_void,
    block: *mut c_void,
    old_bytes: usize,
    new_bytes: usize,
) -> *mut c_void {
    // SAFETY: as in `Stack::heap`.
    let heap: &Heap = unsafe { &*heap.cast() };
    if new_bytes <= old_bytes {
        heap.used_bytes.set(heap.used_bytes() - (old_bytes - new_bytes));
    } else if !heap.grow(old_bytes, new_bytes) {
        return null_mut();
    }
    if new_bytes == 0 {
        // SAFETY: Lua passes null or a block that this function returned.
        unsafe { libc::free(block) };
        return null_mut();
    }
    // SAFETY: as above.
    let block =
        unsafe { if block.is_null() { libc::malloc(new_bytes) } else { libc::realloc(block, new_bytes) } };
    assert!(!block.is_null(), "out of memory: a script asked for {new_bytes} bytes");
    block
}
