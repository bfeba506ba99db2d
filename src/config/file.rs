//! Reading a TOML file of settings. No message quotes a line, since it may hold a password.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use slotway_link::text;
use toml::{Spanned, Value};

use super::Entry;

/// The file's settings, in its order.
pub fn read(path: &Path) -> anyhow::Result<Vec<Entry>> {
    let text = text::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let line_at = |offset| text::line_at(text.as_bytes(), offset);
    let place = |line| format!("{}, line {line}", path.display());
    let document = toml::from_str::<std::collections::BTreeMap<Spanned<String>, Value>>(&text);
    let document = document.map_err(|error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        let advice = advice(text.lines().nth(line - 1).unwrap_or_default(), error.message());
        anyhow!("{}: {advice}", place(line))
    })?;
    let mut settings = Vec::from_iter(document);
    settings.sort_by_key(|(name, _)| name.span().start);
    let entry = |(name, value): (Spanned<String>, Value)| {
        let (place, name) = (place(line_at(name.span().start)), name.into_inner());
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
