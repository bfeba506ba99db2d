//! Writing for people. A reader that has gone away, as `head` does, is no reason to fail.
//!
//! Names and messages come from clients and servers, so nothing that would steer a terminal is written as it is.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use unicode_width::UnicodeWidthStr;

/// The last second of the year 9999, past which a time has no usual form.
const MAX_UNIX_MS: u64 = 253_402_300_799_000;

static IS_JSON: AtomicBool = AtomicBool::new(false);

/// Keeps standard output for [`answer`] from now on.
pub fn use_json() {
    IS_JSON.store(true, Ordering::Relaxed);
}

/// Whether the command was given `--json`.
pub fn is_json() -> bool {
    IS_JSON.load(Ordering::Relaxed)
}

/// Writes a line to standard output, unless that is kept for JSON.
pub fn say(line: impl Display) {
    if is_json() { complain(line) } else { write_lines(io::stdout(), line) }
}

/// Writes a line to standard error.
pub fn complain(line: impl Display) {
    write_lines(io::stderr(), line);
}

fn write_lines(mut out: impl Write, text: impl Display) {
    let lines: Vec<_> = text.to_string().split('\n').map(plain).collect();
    let _ = writeln!(out, "{}", lines.join("\n"));
}

/// Writes a command's result, if it was given `--json`.
pub fn answer(value: &impl serde::Serialize) -> anyhow::Result<()> {
    if is_json() {
        let _ = writeln!(io::stdout(), "{}", plain_json(&serde_json::to_string_pretty(value)?));
    }
    Ok(())
}

/// Writes one of a stream of values. It fails once the reader has gone away.
pub fn json_line(value: &impl serde::Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", plain_json(&serde_json::to_string(value)?))
}

/// Control characters, and those that reorder or break the text around them.
fn is_harmful(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The text as one line, with escapes for what a terminal would obey.
pub fn plain(text: &str) -> String {
    text.chars().map(|c| if is_harmful(c) { c.escape_default().to_string() } else { c.into() }).collect()
}

/// serde_json escapes only the first 32 characters. The others can occur only inside its strings.
fn plain_json(json: &str) -> String {
    json.chars()
        .map(|c| if is_harmful(c) && c != '\n' { format!("\\u{:04x}", c as u32) } else { c.into() })
        .collect()
}

/// Writes rows under their headings, in aligned columns.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    align(headings, rows).into_iter().for_each(say);
}

fn align<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows = std::iter::once(headings.map(str::to_owned)).chain(rows);
    let rows: Vec<_> = rows.map(|row| row.map(|cell| plain(&cell))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells =
            row.iter().zip(widths).map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.width()));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// The items with commas between them, or a dash if there are none.
pub fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "-".to_owned() } else { items.join(", ") }
}

/// Such as `1 group` or `3 groups`.
pub fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

/// A moment in UTC, to the second.
pub fn time(unix_ms: u64) -> String {
    humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + Duration::from_millis(unix_ms.min(MAX_UNIX_MS)),
    )
    .to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_cells_hold() {
        let rows = ["队列", "a\n\x1b", "é"].map(|name| [name.to_owned(), "x".to_owned()]);
        assert_eq!(
            align(["A", "B"], rows),
            ["A          B", "队列       x", r"a\n\u{1b}  x", "é          x"]
        );
    }

    #[test]
    fn json_keeps_its_meaning_without_harmful_characters() {
        let name = "\x1b[2J\u{9b}2J\x7f\u{202e}é";
        let json = plain_json(&serde_json::to_string(name).unwrap());
        assert!(!json.contains(is_harmful), "{json}");
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), name);
    }
}
