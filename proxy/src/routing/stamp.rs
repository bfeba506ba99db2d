//! Recognises requests that concern a group's [stamp](slotway_topology::stamp) or its records of transactions, which
//! clients must not see.

use memchr::memmem;
use slotway_coordination::commit::RECORDS_KEY;
use slotway_protocol::Request;
use slotway_protocol::command::Command;
use slotway_topology::stamp::{DATABASE, KEY, LIBRARY};
use slotway_topology::transit::JOURNAL_KEY;

use crate::base::fault::Fault;

/// Whether a request in the stamp's database needs [`check`]. It errs toward yes.
pub fn may_name(request: &Request<'_>) -> bool {
    request.args().any(|argument| argument == KEY)
}

/// Refuses `keys` of `database` if one is Slotway's own.
#[inline]
pub fn check<'a>(database: u8, keys: impl IntoIterator<Item = &'a [u8]>) -> Result<(), Fault> {
    keys.into_iter().try_for_each(|key| match database == DATABASE && key == KEY {
        true => Err(refusal(key)),
        false => check_records(key),
    })
}

/// Refuses the keys that hold unfinished transactions and moves, in every database.
#[inline(always)]
pub fn check_records(key: &[u8]) -> Result<(), Fault> {
    if key.starts_with(JOURNAL_KEY) || key.starts_with(RECORDS_KEY) { Err(refusal(key)) } else { Ok(()) }
}

#[cold]
fn refusal(key: &[u8]) -> Fault {
    Fault::quoting("ERR the key '", key, "' is Slotway's own. Use another name")
}

/// [`check`] for the keys of a request.
#[inline]
pub fn check_request(database: u8, command: &Command, request: &Request<'_>) -> Result<(), Fault> {
    if database != DATABASE {
        return Ok(());
    }
    check(database, command.keys(request).map(|position| request.arg(position)))
}

/// Whether a command that a server logged reads, writes or keeps the stamp. `entry` is all that it logged.
pub fn is_subject_of(command: &[u8], first_argument: &[u8], entry: &[u8]) -> bool {
    let is = |name: &str| command.eq_ignore_ascii_case(name.as_bytes());
    first_argument.starts_with(KEY)
        || (is("eval") && memmem::find(entry, KEY).is_some())
        || (is("function") && memmem::find(entry, LIBRARY.as_bytes()).is_some())
}
