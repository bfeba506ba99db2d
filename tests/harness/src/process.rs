//! A process that cannot outlive its test, and whose log is checked.

use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tempfile::TempDir;

use crate::{Build, run, tools, wait_for, wait_until};

const PRINTED_LOG_LINES: usize = 60;

/// A child in a process group of its own, led by a shell that kills the group when its input closes. Only
/// the test holds the other end, so the child and its descendants go even if the test is killed.
pub(crate) struct Guarded {
    pub child: Child,
    guard: Child,
}

impl Guarded {
    pub fn spawn(command: &mut Command) -> Self {
        // The kernel sends HUP to an orphaned group that has a frozen member.
        let guard = Command::new("sh")
            .args(["-c", "trap '' HUP INT TERM; read -r _; kill -s KILL 0"])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("starting sh");
        let child = command.process_group(guard.id() as i32).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")), guard }
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("polling a child")
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        // The guard is reaped last, so the group's id cannot have been reused. The child is killed by itself
        // too, in case it has left the group.
        let _ = kill_process_group(Pid::from_child(&self.guard), Signal::KILL);
        let _ = self.child.kill();
        let _ = self.child.wait();
        let _ = self.guard.wait();
    }
}

/// A long-running program with a scratch folder and a log, both of which survive restarts.
pub struct Process {
    name: String,
    scratch: TempDir,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    command: Option<Command>,
    running: Option<Guarded>,
    allowed_errors: Vec<String>,
    build: Build,
}

impl Process {
    /// Starts `command`, in the process's own folder unless it names another. `name` heads its log.
    pub fn start(name: &str, command: Command) -> Self {
        let process = Self::unstarted(name);
        process.spawn(command);
        process
    }

    /// A folder and an empty log, for [`Self::spawn`].
    pub fn unstarted(name: &str) -> Self {
        let scratch = TempDir::with_prefix("slotway-test-").expect("creating a scratch folder");
        let process = Self { name: name.to_owned(), scratch, state: Mutex::default() };
        fs::create_dir(process.folder()).expect("creating a working folder");
        process
    }

    /// Kills what runs and starts `command` in its place, without waiting for it to be ready.
    pub fn spawn(&self, mut command: Command) {
        let log = File::options().create(true).append(true).open(self.log_path()).expect("opening a log");
        command.stdin(Stdio::null()).stdout(log.try_clone().expect("sharing a log")).stderr(log);
        if command.get_current_dir().is_none() {
            command.current_dir(self.folder());
        }
        self.state().command = Some(command);
        self.respawn();
    }

    /// Kills what runs and starts the last command again, without waiting for it to be ready.
    pub fn respawn(&self) {
        self.kill();
        let mut state = self.state();
        state.running = Some(Guarded::spawn(state.command.as_mut().expect("it was never started")));
    }

    /// Stops Slotway with SIGTERM if it runs, and starts `build` with the same arguments, without waiting for it
    /// to be ready.
    pub fn respawn_from(&self, build: Build) {
        let command = build.substitute_in(self.state().command.as_ref().expect("it was never started"));
        if self.is_running() {
            self.terminate();
        }
        self.state().build = build;
        self.spawn(command);
    }

    /// The build that a dashboard, a proxy or a node runs.
    pub fn build(&self) -> Build {
        self.state().build
    }

    pub(crate) fn with_build(self, build: Build) -> Self {
        self.state().build = build;
        self
    }

    /// Its working folder.
    pub fn folder(&self) -> PathBuf {
        self.scratch.path().join("data")
    }

    /// The id of the running process.
    pub fn pid(&self) -> u32 {
        self.state().running.as_ref().expect("the process was killed").child.id()
    }

    /// Whether it was started and has not ended. A frozen process counts as running.
    pub fn is_running(&self) -> bool {
        self.state().running.as_mut().is_some_and(|running| running.exit_status().is_none())
    }

    /// Sends SIGKILL to it and its descendants, and waits until it is gone.
    pub fn kill(&self) {
        let status = self.state().running.take().and_then(|mut running| running.exit_status());
        let crashes = [Signal::SEGV, Signal::ABORT, Signal::BUS, Signal::ILL].map(Signal::as_raw);
        if let Some(signal) = status.and_then(|status| status.signal()).filter(|raw| crashes.contains(raw)) {
            let mut log = self.log();
            log.push_str(&format!("\n ERROR the process crashed with signal {signal}\n"));
            fs::write(self.log_path(), log).expect("writing a log");
        }
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn terminate(&self) -> ExitStatus {
        self.ask_to_stop();
        self.wait_for_exit()
    }

    /// Sends SIGTERM.
    pub fn ask_to_stop(&self) {
        self.signal(Signal::TERM);
    }

    /// Sends SIGINT, as Ctrl-C does, and waits for the exit.
    pub fn interrupt(&self) -> ExitStatus {
        self.signal(Signal::INT);
        self.wait_for_exit()
    }

    /// Sends SIGHUP, without waiting for what it does.
    pub fn hang_up(&self) {
        self.signal(Signal::HUP);
    }

    /// Stops it with SIGSTOP, and returns once it has stopped. Its sockets stay open.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_until("a process to stop", || self.status_field("State").starts_with('T'));
    }

    /// Lets a frozen process go on.
    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait_for_exit(&self) -> ExitStatus {
        let exited = || self.state().running.as_mut().expect("the process was killed").exit_status();
        wait_for(&format!("{} to exit", self.name), exited)
    }

    /// Like [`wait_until`], but fails at once if the process ends.
    #[track_caller]
    pub fn wait_until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        wait_until(&format!("{what} ({})", self.name), || {
            let was_running = self.is_running();
            let holds = condition();
            assert!(holds || was_running, "{} ended while the test waited for {what}", self.name);
            holds
        });
    }

    /// All that it has written to standard output and standard error.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    /// Waits until the log contains `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        self.wait_until(&format!("{text:?} in the log"), || self.log().contains(text));
    }

    /// Lets ERROR lines that contain `text` pass the check of the log. A panic never passes.
    pub fn allow_error(&self, text: &str) {
        self.state().allowed_errors.push(text.to_owned());
    }

    /// Its resident memory.
    pub fn resident_bytes(&self) -> usize {
        self.status_bytes("VmRSS")
    }

    /// Sets a limit of the running process, such as `"--nofile=64"`: see prlimit(1).
    pub fn limit(&self, limit: &str) {
        run(tools::on_path("prlimit").args([&format!("--pid={}", self.pid()), limit])).success();
    }

    /// A size in `/proc/PID/status`, such as `VmHWM`.
    pub fn status_bytes(&self, field: &str) -> usize {
        self.status_field(field).trim_end_matches(" kB").parse::<usize>().expect("kilobytes") * 1024
    }

    /// How many files and sockets it has open.
    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).expect("listing its descriptors").count()
    }

    /// Stops it without waiting, so that it cannot complain of other parts that are being ended.
    pub(crate) fn silence(&self) {
        if self.is_running() {
            self.signal(Signal::STOP);
        }
    }

    fn status_field(&self, field: &str) -> String {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("reading its status");
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).expect(field);
        line.trim().to_owned()
    }

    fn signal(&self, signal: Signal) {
        let mut state = self.state();
        // An id that has been reaped may be another process's by now.
        if let Some(running) = &mut state.running
            && running.exit_status().is_none()
        {
            kill_process(Pid::from_child(&running.child), signal).expect("signalling a child");
        }
    }

    fn log_path(&self) -> PathBuf {
        self.scratch.path().join("log")
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_fault(&self, line: &str) -> bool {
        let is_error = line.split_whitespace().take(3).any(|word| word == "ERROR");
        let is_allowed = || self.state().allowed_errors.iter().any(|text| line.contains(text));
        line.contains("panicked at") || (is_error && !is_allowed())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        let fault = log.lines().find(|line| self.is_fault(line));
        if thread::panicking() || fault.is_some() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(PRINTED_LOG_LINES)..].join("\n");
            eprintln!("---- log of {} ----\n{tail}", self.name);
        }
        if let Some(line) = fault.filter(|_| !thread::panicking()) {
            panic!("{} logged a fault (see allow_error): {line}", self.name);
        }
    }
}
