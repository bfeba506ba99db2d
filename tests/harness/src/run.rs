//! Runs a program to its end.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::process::Command;
use std::time::Instant;

use crate::process::Guarded;
use crate::{PATIENCE, wait_for};

/// What a finished program left.
#[derive(Debug)]
pub struct Output {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    command: String,
}

impl Output {
    /// Asserts exit code 0 and returns standard output.
    #[track_caller]
    pub fn success(self) -> String {
        self.assert_code(0);
        self.stdout
    }

    /// Asserts the exit code, and that standard output or standard error contains `text`.
    #[track_caller]
    pub fn expect(&self, code: i32, text: &str) {
        self.assert_code(code);
        assert!(self.stdout.contains(text) || self.stderr.contains(text), "no {text:?} from {}", self.show());
    }

    #[track_caller]
    fn assert_code(&self, code: i32) {
        assert!(self.code == Some(code), "expected exit code {code} from {}", self.show());
    }

    fn show(&self) -> String {
        let Self { code, stdout, stderr, command } = self;
        format!("{command}\n-- exit code {code:?}\n-- stdout\n{stdout}\n-- stderr\n{stderr}")
    }
}

/// Runs `command` with empty input. It is killed if it takes longer than [`PATIENCE`].
#[track_caller]
pub fn run(command: &mut Command) -> Output {
    run_with_input(command, b"")
}

/// Like [`run`], with `input` as standard input.
#[track_caller]
pub fn run_with_input(command: &mut Command, input: &[u8]) -> Output {
    // Files, unlike pipes, need no threads to keep them flowing.
    let [mut stdin, stdout, stderr] = [(); 3].map(|()| tempfile::tempfile().expect("creating a file"));
    stdin.write_all(input).and_then(|()| stdin.rewind()).expect("writing the input");
    let share = |file: &File| file.try_clone().expect("sharing a file");
    let mut running = Guarded::spawn(command.stdin(stdin).stdout(share(&stdout)).stderr(share(&stderr)));
    let started = Instant::now();
    let status = wait_for("a program to end", || match running.exit_status() {
        None if started.elapsed() < PATIENCE * 9 / 10 => None,
        status => Some(status),
    });
    drop(running);
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let output = Output {
        code: status.and_then(|status| status.code()),
        stdout: contents(stdout),
        stderr: contents(stderr),
        command: words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" "),
    };
    assert!(status.is_some(), "timed out running {}", output.show());
    assert!(!output.stderr.contains("panicked at"), "a panic in {}", output.show());
    output
}

fn contents(mut file: File) -> String {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).expect("reading the output");
    String::from_utf8_lossy(&bytes).into_owned()
}
