//! The list of files that make up the append-only file. Replacing it is what commits any change to them.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use slotway_protocol::inline;

use crate::config::Config;
use crate::diagnostics::append_quoted;
use crate::persistence::files;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub base: Option<Part>,
    /// Oldest first.
    pub increments: Vec<Part>,
    /// Replaced files that Redis had yet to delete.
    pub history: Vec<Part>,
}

pub(super) fn path_of(config: &Config, name: &str) -> PathBuf {
    Path::new(&config.aof_directory).join(name)
}

fn manifest_path(config: &Config) -> PathBuf {
    path_of(config, &format!("{}.manifest", config.aof_name))
}

impl Manifest {
    pub fn read(config: &Config) -> io::Result<Option<Self>> {
        let path = manifest_path(config);
        let described =
            |reason: &dyn std::fmt::Display| io::Error::other(format!("{}: {reason}", path.display()));
        let text = match std::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| described(&error))?,
        };
        Self::parse(&text).map(Some).map_err(|reason| described(&reason))
    }

    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let mut manifest = Self::default();
        for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
            if !line.trim_ascii().is_empty() && !line.starts_with(b"#") {
                manifest.add_line(line).ok_or_else(|| format!("line {} is damaged", index + 1))?;
            }
        }
        if manifest.parts().next().is_none() { Err("it lists no files".to_owned()) } else { Ok(manifest) }
    }

    fn add_line(&mut self, line: &[u8]) -> Option<()> {
        let words = inline::split(line).ok().filter(|words| words.len().is_multiple_of(2))?;
        let field = |name: &str| {
            std::str::from_utf8(&words.chunks(2).find(|pair| pair[0] == name.as_bytes())?[1]).ok()
        };
        let name = field("file").filter(|name| !name.is_empty() && !name.contains('/'))?.to_owned();
        let part = Part { name, sequence: field("seq")?.parse::<u32>().ok()?.into() };
        match field("type")? {
            "b" if self.base.is_none() => self.base = Some(part),
            "i" if self.last_increment() < part.sequence => self.increments.push(part),
            "h" => self.history.push(part),
            _ => return None,
        }
        Some(())
    }

    pub fn write(&self, config: &Config) -> io::Result<()> {
        files::replace(&manifest_path(config), |file| file.write_all(&self.text()))
    }

    pub fn text(&self) -> Vec<u8> {
        let mut text = Vec::new();
        let kinds = [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)];
        for (kind, part) in
            kinds.into_iter().flat_map(|(kind, parts)| parts.iter().map(move |part| (kind, part)))
        {
            text.extend(b"file ");
            if part.name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(&byte)) {
                text.extend(part.name.as_bytes());
            } else {
                append_quoted(&mut text, part.name.as_bytes());
            }
            text.extend(format!(" seq {} type {kind}\n", part.sequence).bytes());
        }
        text
    }

    /// The files to load, in order.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn last_increment(&self) -> u64 {
        self.increments.last().map_or(0, |part| part.sequence)
    }
}
