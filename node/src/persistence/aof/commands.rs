//! Cuts an append-only file into commands, and tells a torn end from damage.

use std::io::Read;

use slotway_protocol::{Request, RequestLimits, RequestScanner, command};

const LIMITS: RequestLimits = RequestLimits { max_bulk_bytes: usize::MAX >> 2, ..RequestLimits::REDIS };
/// How many places in a torn end are tried as the start of further commands.
const RESUMPTION_ATTEMPTS: usize = 64;

/// Reads `input`, which begins at `offset` in its file, `step_bytes` at a time. `run` gets each command and the
/// offset after it, and says whether a transaction is then open. Returns the offset after the last whole
/// command outside a transaction.
pub(crate) fn read_commands(
    mut input: impl Read,
    mut offset: u64,
    step_bytes: usize,
    mut run: impl FnMut(Request<'_>, u64) -> Result<bool, String>,
) -> Result<u64, String> {
    let (mut buffer, mut consumed, mut whole) = (Vec::new(), 0, offset);
    let (mut scanner, mut in_transaction) = (RequestScanner::default(), false);
    loop {
        let rest = &buffer[consumed..];
        let step = match rest.first() {
            None => Ok(None),
            Some(b'#') => Ok(memchr::memchr(b'\n', rest).map(|end| end + 1)),
            Some(b'*') => match scanner.scan(rest, &LIMITS) {
                Ok(None) => Ok(None),
                Ok(Some(request)) if request.is_empty() || !rest.starts_with(request.bytes()) => {
                    Err("the command is malformed".to_owned())
                }
                Ok(Some(request)) => run(request, offset + request.consumed() as u64).map(|is_open| {
                    in_transaction = is_open;
                    Some(request.consumed())
                }),
                Err(error) => Err(error.to_string()),
            },
            Some(_) => Err("a command should start here".to_owned()),
        };
        if let Some(length) = step.map_err(|reason| format!("at byte {offset}: {reason}"))? {
            (consumed, offset) = (consumed + length, offset + length as u64);
            whole = if in_transaction { whole } else { offset };
            continue;
        }
        buffer.drain(..std::mem::take(&mut consumed));
        let read = input.by_ref().take(step_bytes as u64).read_to_end(&mut buffer);
        if read.map_err(|error| format!("at byte {offset}: {error}"))? == 0 {
            if hides_commands(&buffer) {
                return Err(format!("at byte {offset}: a length runs past the commands that follow it"));
            }
            return Ok(whole);
        }
    }
}

/// Whether whole commands run from somewhere inside `rest` to its very end. Then the file is not torn: a
/// damaged length has swallowed the commands after it.
fn hides_commands(rest: &[u8]) -> bool {
    let reaches_end = |mut input: &[u8]| {
        let mut scanner = RequestScanner::default();
        while let Ok(Some(request)) = scanner.scan(input, &LIMITS) {
            if input[0] != b'*' || request.is_empty() || command::resolve(&request).is_err() {
                return false;
            }
            input = &input[request.consumed()..];
        }
        input.is_empty()
    };
    memchr::memmem::find_iter(rest, b"\r\n*").take(RESUMPTION_ATTEMPTS).any(|at| reaches_end(&rest[at + 2..]))
}
