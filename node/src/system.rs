//! The system calls that have no safe wrapper: fork, signal handlers and resource usage.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::Duration;

use rustix::process::Pid;

static STOP_SIGNAL: AtomicI32 = AtomicI32::new(0);
static HAS_HUNG_UP: AtomicBool = AtomicBool::new(false);

/// A signal that asks the server to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StopSignal {
    Interrupt,
    Terminate,
}

extern "C" fn note_stop_signal(signal: libc::c_int) {
    STOP_SIGNAL.store(signal, Ordering::Relaxed);
}

extern "C" fn note_hangup(_: libc::c_int) {
    HAS_HUNG_UP.store(true, Ordering::Relaxed);
}

fn set_handler(signal: libc::c_int, handler: libc::sighandler_t) {
    // SAFETY: the handler is SIG_IGN, SIG_DFL or one of those above, which only store to an atomic.
    unsafe { libc::signal(signal, handler) };
}

pub(crate) fn catch_signals() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        set_handler(signal, note_stop_signal as extern "C" fn(libc::c_int) as libc::sighandler_t);
    }
    set_handler(libc::SIGHUP, note_hangup as extern "C" fn(libc::c_int) as libc::sighandler_t);
    // A file size limit is then a write error like any full disk.
    for signal in [libc::SIGPIPE, libc::SIGXFSZ] {
        set_handler(signal, libc::SIG_IGN);
    }
}

/// The stop signal that arrived since the last call.
pub(crate) fn take_stop_signal() -> Option<StopSignal> {
    match STOP_SIGNAL.load(Ordering::Relaxed) {
        0 => None,
        _ if STOP_SIGNAL.swap(0, Ordering::Relaxed) == libc::SIGINT => Some(StopSignal::Interrupt),
        _ => Some(StopSignal::Terminate),
    }
}

/// Whether SIGHUP arrived since the last call.
pub(crate) fn take_hangup() -> bool {
    HAS_HUNG_UP.swap(false, Ordering::Relaxed)
}

/// Puts back a signal that cannot be acted on yet.
pub(crate) fn repeat_stop_signal(signal: StopSignal) {
    note_stop_signal(if signal == StopSignal::Interrupt { libc::SIGINT } else { libc::SIGTERM });
}

/// Declines transparent huge pages. They round each thread's memory up by megabytes, and during a snapshot
/// make a write to one key split or copy 2 MiB. A refusal only costs that memory.
pub(crate) fn disable_huge_pages() {
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes four integers and touches no memory of ours.
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize);
    }
}

/// Returns the child's id in the parent, and `None` in the child.
fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: the child has only this thread. It takes no lock that another could have held: helpers are
    // parked outside the allocator, and share nothing else with it but atomics and channels it never uses.
    match crate::memory::with_helpers_parked(|| unsafe { libc::fork() }) {
        -1 => Err(io::Error::last_os_error()),
        pid => Ok(Pid::from_raw(pid)),
    }
}

/// Runs `work` in a copy of this process, whose exit status says whether it returned true. The copy keeps
/// only the standard streams and `kept` open, so `work` must use no other file that is open now.
pub(crate) fn fork_to(kept: &[RawFd], work: impl FnOnce() -> bool) -> io::Result<Pid> {
    if let Some(child) = fork()? {
        return Ok(child);
    }
    set_handler(libc::SIGINT, libc::SIG_DFL);
    set_handler(libc::SIGTERM, libc::SIG_DFL);
    // An orphan could otherwise replace the snapshot of a server that has since restarted.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
    for descriptor in open_descriptors().into_iter().filter(|fd| *fd > 2 && !kept.contains(fd)) {
        // SAFETY: the owners of these descriptors are never used or dropped in this process.
        unsafe { libc::close(descriptor) };
    }
    let succeeded = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or(false);
    // SAFETY: `_exit` has no preconditions. It skips the exit handlers, which belong to the parent.
    unsafe { libc::_exit(i32::from(!succeeded)) }
}

fn open_descriptors() -> Vec<RawFd> {
    match std::fs::read_dir("/dev/fd") {
        Ok(entries) => entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect(),
        Err(_) => {
            let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
            (0..limit.unwrap_or(u64::MAX).min(1 << 20) as RawFd).collect()
        }
    }
}

/// Carries on in a new session without a terminal, while the calling process exits. Call before any thread
/// is started.
pub(crate) fn daemonize() -> io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    if fork()?.is_some() {
        std::process::exit(0);
    }
    rustix::process::setsid()?;
    for standard in 0..=2 {
        // SAFETY: both descriptors are open, and the standard streams have no owner that could be surprised.
        unsafe { libc::dup2(null.as_raw_fd(), standard) };
    }
    Ok(())
}

/// The system and user processor time of this process, or of its finished children.
pub(crate) fn processor_time(of_children: bool) -> (Duration, Duration) {
    // SAFETY: all zeroes is a valid `rusage`, and `getrusage` writes only within it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(if of_children { libc::RUSAGE_CHILDREN } else { libc::RUSAGE_SELF }, &mut usage);
        usage
    };
    let duration = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    (duration(usage.ru_stime), duration(usage.ru_utime))
}

/// A figure from a `/proc` file whose lines read `Name: 123 kB`, where there is one.
pub(crate) fn proc_bytes(path: &str, name: &str) -> Option<usize> {
    let text = std::fs::read_to_string(path).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(line.split_whitespace().next()?.parse::<usize>().ok()? * 1024)
}

/// `digits` random hexadecimal digits from the operating system.
pub(crate) fn random_hex(digits: usize) -> String {
    let mut bytes = vec![0; digits.div_ceil(2)];
    getrandom::fill(&mut bytes).expect("the operating system supplies random bytes");
    let mut text = hex(&bytes);
    text.truncate(digits);
    text
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
