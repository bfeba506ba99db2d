//! Reads redis.conf and the command line.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use slotway_link::text;
use slotway_protocol::{glob, inline};

use super::settings::check_later;
use super::{Config, all, find};

const INCLUDE_DEPTH_MAX: usize = 16;
/// How alike an unknown name and a known one must be for the latter to be suggested.
const SUGGESTION_SIMILARITY: f64 = 0.8;

/// What the configuration asks for.
pub(crate) struct Startup {
    pub config: Config,
    /// For each `user` line, the name and the rules.
    pub users: Vec<Vec<Vec<u8>>>,
    /// To be logged once there is a log.
    pub notices: Vec<String>,
}

struct Reader {
    config: Config,
    users: Vec<Vec<Vec<u8>>>,
    inert: BTreeSet<String>,
    notices: Vec<String>,
    /// The first `save` replaces the defaults, and later ones add to it.
    has_save_points: bool,
}

/// Reads `[file | -] [--name value ...]`.
pub(crate) fn read(args: Vec<OsString>) -> Result<Startup, String> {
    let mut reader = Reader::new();
    let mut args = args.into_iter().map(OsString::into_vec).peekable();
    match args.next_if(|first| !first.starts_with(b"--")) {
        Some(dash) if dash == b"-" => {
            let mut text = Vec::new();
            std::io::stdin()
                .read_to_end(&mut text)
                .map_err(|error| format!("cannot read standard input: {error}"))?;
            reader.read_text("standard input", &text, 0)?;
        }
        Some(path) => {
            let path = Path::new(OsStr::from_bytes(&path));
            reader.read_file(path, 0)?;
            reader.config.file = std::fs::canonicalize(path).ok();
        }
        None => {}
    }
    while let Some(option) = args.next() {
        let mut words = option_words(&option)?;
        words.extend(std::iter::from_fn(|| args.next_if(|next| !next.starts_with(b"--"))));
        reader.apply(&words, 0).map_err(|reason| format!("--{}: {reason}", words[0].escape_ascii()))?;
    }
    Ok(reader.finish())
}

/// Reads the text of a file, in which `include` is an error.
pub(crate) fn read_without_includes(text: &[u8]) -> Result<Startup, String> {
    let mut reader = Reader::new();
    reader.read_text("the text", text, INCLUDE_DEPTH_MAX)?;
    Ok(reader.finish())
}

/// The name in `--name`, and the value too if it came as `--name=value` or `"--name value"`.
fn option_words(option: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    let unexpected =
        || format!("unexpected argument '{}': settings are given as --name value", option.escape_ascii());
    let text = option
        .strip_prefix(b"--")
        .filter(|text| text.first().is_some_and(u8::is_ascii_alphabetic))
        .ok_or_else(unexpected)?;
    match text.iter().position(|byte| b"= ".contains(byte)) {
        Some(at) if text[at] == b'=' => Ok(vec![text[..at].to_vec(), text[at + 1..].to_vec()]),
        _ => inline::split(text).map_err(|_| unexpected()),
    }
}

/// The lines of a configuration file, each with its words; a comment has none.
pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = (&[u8], Option<Vec<Vec<u8>>>)> {
    // A file with only carriage returns would otherwise be one line, and most likely one comment.
    let ending = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    text.strip_suffix(&[ending]).unwrap_or(text).split(move |&byte| byte == ending).map(|line| {
        (
            line,
            if line.trim_ascii_start().starts_with(b"#") {
                Some(Vec::new())
            } else {
                inline::split(line).ok()
            },
        )
    })
}

impl Reader {
    fn new() -> Self {
        let (users, inert, notices) = Default::default();
        Self { config: Config::with_defaults(), users, inert, notices, has_save_points: false }
    }

    fn finish(self) -> Startup {
        let Self { config, users, inert, mut notices, .. } = self;
        let names = Vec::from_iter(inert).join(", ");
        let notice = (!names.is_empty())
            .then(|| format!("these settings do not apply to slotway node and have no effect: {names}"));
        notices.extend(notice);
        Startup { config, users, notices }
    }

    fn read_file(&mut self, path: &Path, depth: usize) -> Result<(), String> {
        let text =
            text::read_bytes(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        self.read_text(&path.display().to_string(), &text, depth)
    }

    fn read_text(&mut self, source: &str, text: &[u8], depth: usize) -> Result<(), String> {
        let text = &text::to_utf8(text).map_err(|error| format!("cannot read {source}: {error}"))?;
        for (index, (line, words)) in lines(text).enumerate() {
            // The rest of the line is not repeated, since it may hold a password.
            let place = format!("{source}, line {}", index + 1);
            let words = words.ok_or_else(|| format!("{place}: the quotes are unbalanced"))?;
            if let Some(name) = words.first() {
                // Values are bytes, as in Redis, so these are no errors. But they are seldom what was meant.
                if !str::from_utf8(line).is_ok_and(|line| !line.contains(['“', '”', '‘', '’'])) {
                    let oddity = "has typographic quotes or is not UTF-8, and is taken byte for byte";
                    self.notices.push(format!("{place} {oddity}"));
                }
                self.apply(&words, depth)
                    .map_err(|reason| format!("{place}: {}: {reason}", name.escape_ascii()))?;
            }
        }
        Ok(())
    }

    fn apply(&mut self, words: &[Vec<u8>], depth: usize) -> Result<(), String> {
        let (name, values) = (words[0].to_ascii_lowercase(), &words[1..]);
        match (&*name, values) {
            (b"include", [pattern]) => return self.include(Path::new(OsStr::from_bytes(pattern)), depth + 1),
            (b"user", [_, ..]) => self.users.push(values.to_vec()),
            (b"rename-command", [name, new_name]) => return self.config.renames.add(name, new_name),
            (b"include" | b"user" | b"rename-command", _) => {
                return Err("wrong number of arguments".to_owned());
            }
            (b"loadmodule", _) => {
                return Err("the node cannot load modules; use redis-server for this group".to_owned());
            }
            (b"sentinel", _) => {
                return Err("a node is not a Sentinel; the dashboard does that job".to_owned());
            }
            _ => return self.set(&name, values),
        }
        Ok(())
    }

    fn set(&mut self, name: &[u8], values: &[Vec<u8>]) -> Result<(), String> {
        let Some(setting) = find(name) else {
            let name = String::from_utf8_lossy(name).into_owned();
            check_later(&name, &values.join(&b' ')).ok_or_else(|| unknown(&name))??;
            self.inert.insert(name.escape_debug().to_string());
            return Ok(());
        };
        let is_save = setting.name == "save";
        if (values.len() > 1 && !setting.is_list) || (values.is_empty() && !is_save) {
            let hint = match values {
                [first, ..] if first == b"=" => "; redis.conf has no = between a name and its value",
                _ if values.iter().any(|word| word.starts_with(b"#")) => {
                    "; a comment needs a line of its own"
                }
                _ => "",
            };
            return Err(format!("wrong number of arguments{hint}"));
        }
        let mut text = values.join(&b' ');
        if is_save && std::mem::replace(&mut self.has_save_points, true) && !text.is_empty() {
            text = [setting.get(&self.config), text].join(&b' ');
        }
        self.inert.extend(setting.is_inert().then(|| setting.name.to_owned()));
        setting.set(&mut self.config, &text)
    }

    /// The last part of the path may have wildcards; the files that match are read in order of name.
    fn include(&mut self, path: &Path, depth: usize) -> Result<(), String> {
        if depth > INCLUDE_DEPTH_MAX {
            return Err(format!("files include each other more than {INCLUDE_DEPTH_MAX} deep"));
        }
        let pattern = path.file_name().unwrap_or_default().as_bytes();
        if !pattern.iter().any(|byte| b"*?[".contains(byte)) {
            return self.read_file(path, depth);
        }
        let entries = std::fs::read_dir(path.with_file_name(".")).into_iter().flatten().flatten();
        let matching = entries.filter(|entry| glob::matches(pattern, entry.file_name().as_bytes()));
        let paths: BTreeSet<PathBuf> = matching.map(|entry| entry.path()).collect();
        paths.iter().try_for_each(|path| self.read_file(path, depth))
    }
}

fn unknown(name: &str) -> String {
    let scored = all().iter().map(|setting| (strsim::jaro_winkler(name, setting.name), setting.name));
    match scored
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .filter(|(similarity, _)| *similarity >= SUGGESTION_SIMILARITY)
    {
        Some((_, nearest)) => format!("unknown setting; the nearest is {nearest}"),
        None => "unknown setting".to_owned(),
    }
}
