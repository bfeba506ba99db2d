//! Counts the node's allocations, and keeps helper threads out of the allocator during a fork.
//!
//! `unsafe` is needed because neither a global allocator nor `mi_collect` has a safe interface.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};

use mimalloc::MiMalloc;

/// Which thread is allocating.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Thread {
    /// Not one of a node's.
    Unmetered,
    EventLoop,
    Helper,
}

/// Keeps the two sides' counters off each other's cache line.
#[repr(align(128))]
struct Padded<T>(T);

thread_local!(static THREAD: Cell<Thread> = const { Cell::new(Thread::Unmetered) });

/// Written by the event loop alone, so it needs no locked instruction.
static EVENT_LOOP_BYTES: Padded<AtomicIsize> = Padded(AtomicIsize::new(0));
static HELPER_BYTES: Padded<AtomicIsize> = Padded(AtomicIsize::new(0));
static HELPERS_ALLOCATING: AtomicUsize = AtomicUsize::new(0);
static FORKING: AtomicBool = AtomicBool::new(false);

/// mimalloc, wrapped so that a node knows how much memory it uses, which `maxmemory` needs.
/// Threads that are not a node's pay for one thread-local read.
#[derive(Debug)]
pub struct MeteredAllocator;

// SAFETY: every method passes its arguments to the inner allocator and returns its result unchanged. The
// bookkeeping around the call neither allocates nor unwinds.
unsafe impl GlobalAlloc for MeteredAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller upholds the contract, which is the inner allocator's too.
        metered(0, layout.size(), || unsafe { MiMalloc.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for `alloc`.
        metered(0, layout.size(), || unsafe { MiMalloc.alloc_zeroed(layout) })
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as for `alloc`.
        metered(layout.size(), 0, || unsafe { MiMalloc.dealloc(pointer, layout) });
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: as for `alloc`.
        metered(layout.size(), new_size, || unsafe { MiMalloc.realloc(pointer, layout, new_size) })
    }
}

#[inline(always)]
fn metered<T>(freed_bytes: usize, taken_bytes: usize, allocate: impl FnOnce() -> T) -> T {
    let change = || size_class(taken_bytes) as isize - size_class(freed_bytes) as isize;
    match THREAD.get() {
        Thread::Unmetered => {}
        Thread::EventLoop => EVENT_LOOP_BYTES.0.store(EVENT_LOOP_BYTES.0.load(Relaxed) + change(), Relaxed),
        Thread::Helper => return outside_forks(change(), allocate),
    }
    allocate()
}

/// What mimalloc, with four size classes per doubling, hands out for a request.
#[inline]
fn size_class(bytes: usize) -> usize {
    let step = match bytes {
        0..=8 => 8,
        9..=64 => 16,
        _ => (1 << ((bytes - 1).ilog2() - 2)).min(64 << 10),
    };
    (bytes + step - 1) & !(step - 1)
}

#[cold]
fn outside_forks<T>(change_bytes: isize, allocate: impl FnOnce() -> T) -> T {
    HELPERS_ALLOCATING.fetch_add(1, SeqCst);
    while FORKING.load(SeqCst) {
        HELPERS_ALLOCATING.fetch_sub(1, SeqCst);
        std::thread::yield_now();
        HELPERS_ALLOCATING.fetch_add(1, SeqCst);
    }
    let result = allocate();
    HELPERS_ALLOCATING.fetch_sub(1, SeqCst);
    HELPER_BYTES.0.fetch_add(change_bytes, Relaxed);
    result
}

/// Runs `fork` while no helper thread is inside the allocator, whose locks a child could never release.
pub(crate) fn with_helpers_parked<T>(fork: impl FnOnce() -> T) -> T {
    FORKING.store(true, SeqCst);
    while HELPERS_ALLOCATING.load(SeqCst) > 0 {
        std::thread::yield_now();
    }
    let result = fork();
    FORKING.store(false, SeqCst);
    result
}

/// Gives free pages back to the system, which mimalloc by itself does only while it is kept busy. This can take
/// long, so a node leaves it to a helper thread.
pub fn release_free_pages() {
    // SAFETY: `mi_collect` may be called from any thread at any time.
    outside_forks(0, || unsafe { libmimalloc_sys::mi_collect(true) });
}

/// Starts counting the calling thread's allocations.
pub(crate) fn meter_this_thread(thread: Thread) {
    THREAD.set(thread);
}

#[inline]
pub(crate) fn used_bytes() -> usize {
    (EVENT_LOOP_BYTES.0.load(Relaxed) + HELPER_BYTES.0.load(Relaxed)).max(0) as usize
}
