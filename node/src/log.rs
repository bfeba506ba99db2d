//! Sends the node's log to standard output or to `logfile`, at the level that `loglevel` asks for.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering};

use slotway_link::log::Format;
use tracing::subscriber::DefaultGuard;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::layer::SubscriberExt;

static THRESHOLD: AtomicU8 = AtomicU8::new(Verbosity::Notice as u8);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Verbosity {
    Debug,
    Verbose,
    #[default]
    Notice,
    Warning,
    Nothing,
}

impl Verbosity {
    pub const NAMES: &[(&str, Self)] = &[
        ("debug", Self::Debug),
        ("verbose", Self::Verbose),
        ("notice", Self::Notice),
        ("warning", Self::Warning),
        ("nothing", Self::Nothing),
    ];

    pub fn apply(self) {
        THRESHOLD.store(self as u8, Ordering::Relaxed);
    }
}

/// Text from outside, with what is not printable ASCII escaped so that it stays on one line of the log.
pub(crate) fn printable(bytes: impl AsRef<[u8]>) -> String {
    let show = |&byte: &u8| match byte {
        b' '..=b'~' => char::from(byte).to_string(),
        _ => byte.escape_ascii().to_string(),
    };
    bytes.as_ref().iter().map(show).collect()
}

struct Destination(Option<PathBuf>);

fn append_to(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

impl MakeWriter<'_> for Destination {
    type Writer = Box<dyn Write>;

    /// The file is opened for each line, so that it can be rotated without telling the server.
    fn make_writer(&self) -> Self::Writer {
        match self.0.as_deref().map(append_to) {
            None => Box::new(io::stdout()),
            Some(Ok(file)) => Box::new(file),
            Some(Err(_)) => Box::new(io::stderr()),
        }
    }

    fn make_writer_for(&self, metadata: &Metadata<'_>) -> Self::Writer {
        let verbosity = match *metadata.level() {
            Level::TRACE => Verbosity::Debug,
            Level::DEBUG => Verbosity::Verbose,
            Level::INFO => Verbosity::Notice,
            _ => Verbosity::Warning,
        };
        if verbosity as u8 >= THRESHOLD.load(Ordering::Relaxed) {
            self.make_writer()
        } else {
            Box::new(io::sink())
        }
    }
}

/// Logs this thread's events for as long as the guard lives. An empty `path` means standard output.
pub(crate) fn start(path: &str, format: Format) -> Result<DefaultGuard, String> {
    let file = (!path.is_empty()).then(|| PathBuf::from(path));
    if let Some(file) = &file {
        append_to(file).map_err(|error| format!("cannot open the log file {path}: {error}"))?;
    }
    let is_coloured = file.is_none() && io::stdout().is_terminal();
    let subscriber = tracing_subscriber::registry().with(format.layer(Destination(file), is_coloured));
    Ok(tracing::subscriber::set_default(subscriber))
}

/// An error reply for the log. Only its code is sure to hold none of a user's data.
pub(crate) fn error_reply(message: &[u8], hides_user_data: bool) -> String {
    let code = message.split(|&byte| byte == b' ').next().filter(|_| hides_user_data);
    printable(code.unwrap_or(message)).to_string()
}
