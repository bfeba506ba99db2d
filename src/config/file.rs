//! Reading a TOML file of settings. No message quotes a line, since it may hold a password.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use serde::de::DeserializeOwned;
use slotway_link::text;
use toml::{Spanned, Value};

use super::Entry;

/// A file that is known to be TOML.
pub struct Document<'a> {
    path: &'a Path,
    text: String,
}

impl<'a> Document<'a> {
    pub fn read(path: &'a Path) -> anyhow::Result<Self> {
        let text = text::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let document = Self { path, text: text.replace("\r\n", "\n").replace('\r', "\n") };
        let Err(error) = document.text.parse::<toml::Table>() else { return Ok(document) };
        let offset = error.span().map_or(0, |span| span.start);
        let line = document.text.lines().nth(text::line_at(document.text.as_bytes(), offset) - 1);
        bail!("{}: {}", document.place(offset), advice(line.unwrap_or_default(), error.message()))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            anyhow!("{}: {}", self.place(error.span().map_or(0, |span| span.start)), error.message())
        })
    }

    /// The file and the line of the byte at `offset`.
    pub fn place(&self, offset: usize) -> String {
        format!("{}, line {}", self.path.display(), text::line_at(self.text.as_bytes(), offset))
    }
}

/// The file's settings, in its order.
pub(super) fn read(path: &Path) -> anyhow::Result<Vec<Entry>> {
    let document = Document::read(path)?;
    let mut settings =
        Vec::from_iter(document.parse::<std::collections::BTreeMap<Spanned<String>, Value>>()?);
    settings.sort_by_key(|(name, _)| name.span().start);
    let entry = |(name, value): (Spanned<String>, Value)| {
        let (place, name) = (document.place(name.span().start), name.into_inner());
        if value.is_table() {
            bail!("{place}: settings have no sections, so {name:?} must go. A file is for one server");
        }
        Ok(Entry { name, value, place })
    };
    settings.into_iter().map(entry).collect()
}

/// What is wrong with a line that is not TOML, in the words of someone who did not set out to write TOML.
fn advice(line: &str, complaint: &str) -> String {
    let value = line.split_once('=').map(|(_, value)| value.trim());
    let remedy = match value {
        _ if complaint.contains("duplicate") => return "this setting is given twice".into(),
        Some("") => return "the value is missing".into(),
        _ if line.contains(['“', '”', '‘', '’', '„']) => {
            "use straight quotes instead of typographic ones"
        }
        _ if line.contains(|it: char| {
            (it.is_whitespace() && !it.is_ascii()) || "\u{200b}\u{feff}".contains(it)
        }) =>
        {
            "the line has an invisible character that is not a plain space"
        }
        _ if line.trim_start().starts_with([';', '/']) => "a comment begins with #",
        Some(value) if value.starts_with('"') && value.contains('\\') => {
            "text with backslashes goes in single quotes"
        }
        Some(value) if value.contains(['"', '\'']) => return complaint.into(),
        Some(_) => "anything but a plain number, true or false goes in quotes, as in \"500ms\"",
        None if line.trim_start().starts_with(char::is_alphabetic) => "a setting is written name = \"value\"",
        None => return complaint.into(),
    };
    format!("this is not TOML: {remedy}")
}
