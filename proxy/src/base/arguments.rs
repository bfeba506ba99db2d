//! Reads arguments as Redis does, with its errors.

use std::time::Duration;

use slotway_protocol::command::{self, Command};
use slotway_protocol::number::parse_i64;
use slotway_protocol::{Request, encode, reply};
use slotway_topology::DATABASE_COUNT;

use super::fault::{Fault, build};

/// Longer timeouts are as good as none, and would overflow a deadline.
const MAX_TIMEOUT: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// Names are kept for the life of a connection and shown to every other.
const MAX_LABEL_BYTES: usize = 4096;

pub fn integer(text: &[u8]) -> Result<i64, Fault> {
    parse_i64(text).ok_or_else(|| Fault::new("ERR value is not an integer or out of range"))
}

/// A scan's cursor or count.
pub fn unsigned(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn database(text: &[u8]) -> Result<u8, Fault> {
    let too_wide = || Fault::new("ERR value is out of range, value must between -2147483648 and 2147483647");
    let index = i32::try_from(integer(text)?).map_err(|_| too_wide())?;
    let database = u8::try_from(index).ok().filter(|&database| usize::from(database) < DATABASE_COUNT);
    database.ok_or_else(|| Fault::new("ERR DB index is out of range"))
}

/// A timeout in whole milliseconds.
pub fn milliseconds(text: &[u8]) -> Result<Duration, Fault> {
    let count = parse_i64(text).ok_or_else(|| Fault::new("ERR timeout is not an integer or out of range"))?;
    let count = u64::try_from(count).map_err(|_| Fault::new("ERR timeout is negative"))?;
    Ok(Duration::from_millis(count).min(MAX_TIMEOUT))
}

/// A timeout in seconds, which may have a fraction, if it is valid.
pub fn seconds(text: &[u8]) -> Option<Duration> {
    let seconds: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let fits = (0.0..i64::MAX as f64 / 1000.0).contains(&seconds);
    fits.then(|| Duration::from_millis((seconds * 1000.0).ceil() as u64).min(MAX_TIMEOUT))
}

/// ON or OFF.
pub fn switch(request: Request<'_>, position: usize) -> Result<bool, Fault> {
    choice(request, position, &[("on", true), ("off", false)]).ok_or_else(Fault::syntax)
}

/// The meaning of the word at `position`, if it is one of `words`.
pub fn choice<T: Copy>(request: Request<'_>, position: usize, words: &[(&str, T)]) -> Option<T> {
    words.iter().find(|(word, _)| request.arg_is(position, word)).map(|&(_, meaning)| meaning)
}

/// A name that can stand in CLIENT LIST's lines. The error calls it `what`.
pub fn label(text: &[u8], what: &str) -> Result<String, Fault> {
    if text.len() > MAX_LABEL_BYTES {
        Err(Fault::new(format!("ERR {what} cannot be longer than {MAX_LABEL_BYTES} bytes.")))
    } else if text.iter().all(u8::is_ascii_graphic) {
        Ok(String::from_utf8_lossy(text).into_owned())
    } else {
        Err(Fault::new(format!("ERR {what} cannot contain spaces, newlines or special characters.")))
    }
}

/// Redis's error for a subcommand whose arguments fit its arity but none of its forms.
pub fn subcommand_syntax(request: Request<'_>) -> Fault {
    let hint = format!("'. Try {} HELP.", String::from_utf8_lossy(request.arg(0)).to_ascii_uppercase());
    Fault::quoting("ERR unknown subcommand or wrong number of arguments for '", request.arg(1), &hint)
}

/// The command that an encoded request is for, if it is in our table.
pub fn command_of(request: &[u8]) -> Option<&'static Command> {
    command::lookup(reply::string(reply::elements(request)?.next()?)?)
}

/// `request` with other arguments at some positions.
pub fn rewrite<'a>(
    request: Request<'a>,
    replacements: impl IntoIterator<Item = (usize, &'a [u8])>,
) -> Vec<u8> {
    let mut args: Vec<&[u8]> = request.args().collect();
    for (position, replacement) in replacements {
        args[position] = replacement;
    }
    build(|out| encode::command(out, &args))
}
