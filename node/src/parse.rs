//! Reads command arguments, with Redis's errors.

use std::ops::RangeInclusive;

use slotway_protocol::Request;
use slotway_protocol::number::parse_i64;

use crate::error::{Error, Outcome};

#[inline]
pub(crate) fn integer(arg: &[u8]) -> Outcome<i64> {
    parse_i64(arg).ok_or(Error::NOT_INTEGER)
}

/// An integer in `range`.
pub(crate) fn ranged(arg: &[u8], range: RangeInclusive<i64>) -> Outcome<i64> {
    let number = integer(arg)?;
    if range.contains(&number) {
        return Ok(number);
    }
    let (least, most) = range.into_inner();
    Err(Error::new(format!("ERR value is out of range, value must between {least} and {most}")))
}

/// An integer in `range`, with one `message` for anything else.
pub(crate) fn ranged_or(arg: &[u8], range: RangeInclusive<i64>, message: &'static str) -> Outcome<i64> {
    parse_i64(arg).filter(|number| range.contains(number)).ok_or(Error::fixed(message))
}

/// A count of zero or more.
pub(crate) fn count(arg: &[u8]) -> Outcome<usize> {
    parse_i64(arg).and_then(|number| usize::try_from(number).ok()).ok_or(Error::NOT_POSITIVE)
}

pub(crate) fn double(arg: &[u8]) -> Outcome<f64> {
    slotway_compute::double::parse(arg).ok_or(Error::NOT_FLOAT)
}

/// A blocking command's timeout in seconds, as a deadline. `None` waits for ever.
pub(crate) fn timeout_seconds(arg: &[u8], now_ms: i64) -> Outcome<Option<i64>> {
    let seconds = double(arg).map_err(|_| Error::fixed("ERR timeout is not a float or out of range"))?;
    let timeout_ms = (seconds * 1000.0).ceil();
    if timeout_ms > i64::MAX as f64 {
        return Err(TIMEOUT_OUT_OF_RANGE);
    }
    deadline_after(timeout_ms as i64, now_ms)
}

/// A blocking command's timeout in milliseconds, as a deadline. `None` waits for ever.
pub(crate) fn timeout_ms(arg: &[u8], now_ms: i64) -> Outcome<Option<i64>> {
    let timeout_ms = parse_i64(arg).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?;
    deadline_after(timeout_ms, now_ms)
}

const TIMEOUT_OUT_OF_RANGE: Error = Error::fixed("ERR timeout is out of range");

fn deadline_after(timeout_ms: i64, now_ms: i64) -> Outcome<Option<i64>> {
    match timeout_ms {
        ..0 => Err(Error::fixed("ERR timeout is negative")),
        0 => Ok(None),
        _ => now_ms.checked_add(timeout_ms).map(Some).ok_or(TIMEOUT_OUT_OF_RANGE),
    }
}

/// Whether `arg` spells `word` in either case.
#[inline]
pub(crate) fn is(arg: &[u8], word: &str) -> bool {
    arg.eq_ignore_ascii_case(word.as_bytes())
}

/// What `arg` names among `choices`, in either case.
pub(crate) fn choice<T: Copy>(arg: &[u8], choices: &[(&str, T)]) -> Option<T> {
    choices.iter().find(|(word, _)| is(arg, word)).map(|&(_, chosen)| chosen)
}

/// Walks the options at the end of a request.
pub(crate) struct Options<'a> {
    request: Request<'a>,
    /// The index of the next argument.
    pub position: usize,
}

impl<'a> Options<'a> {
    pub fn new(request: Request<'a>, first: usize) -> Self {
        Self { request, position: first }
    }

    /// How many arguments are left.
    pub fn remaining(&self) -> usize {
        self.request.len().saturating_sub(self.position)
    }

    /// The argument that an option requires.
    pub fn value(&mut self) -> Outcome<&'a [u8]> {
        self.next().ok_or(Error::SYNTAX)
    }

    /// Steps over the next argument if it spells `word`.
    pub fn accept(&mut self, word: &str) -> bool {
        let found = self.request.arg_is(self.position, word);
        self.position += usize::from(found);
        found
    }
}

impl<'a> Iterator for Options<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let arg = self.request.get(self.position)?;
        self.position += 1;
        Some(arg)
    }
}

/// A SCAN cursor.
pub(crate) fn cursor(arg: &[u8]) -> Outcome<u64> {
    let text = std::str::from_utf8(arg).unwrap_or("?");
    let parsed = match text.strip_prefix('-') {
        Some(digits) => digits.parse::<u64>().map(u64::wrapping_neg),
        None if text.is_empty() => Ok(0),
        None => text.parse(),
    };
    parsed.map_err(|_| Error::fixed("ERR invalid cursor"))
}

/// The options of the SCAN family.
pub(crate) struct ScanOptions<'a> {
    /// `None` matches everything.
    pub pattern: Option<&'a [u8]>,
    pub count: usize,
    pub type_name: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    /// Reads the options from argument `first` on. Only SCAN itself `takes_type`.
    pub fn parse(request: Request<'a>, first: usize, takes_type: bool) -> Outcome<Self> {
        let mut scan = Self { pattern: None, count: 10, type_name: None };
        let mut options = Options::new(request, first);
        while let Some(option) = options.next() {
            let value = options.value()?;
            if is(option, "count") {
                scan.count = usize::try_from(integer(value)?).ok().filter(|&n| n > 0).ok_or(Error::SYNTAX)?;
            } else if is(option, "match") {
                scan.pattern = (value != b"*").then_some(value);
            } else if takes_type && is(option, "type") {
                scan.type_name = Some(value);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(scan)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| slotway_protocol::glob::matches(pattern, name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_follow_strtod_without_its_range_errors() {
        for (text, number) in [("1.5", 1.5), ("-.5e1", -5.0), ("+inf", f64::INFINITY), ("0x1.8p1", 3.0)] {
            assert_eq!(double(text.as_bytes()), Ok(number), "{text}");
        }
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "0x", "1e", "--1"] {
            assert_eq!(double(text.as_bytes()), Err(Error::NOT_FLOAT), "{text:?}");
        }
    }
}
