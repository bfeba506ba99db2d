//! RESP in both directions, and what is read from a request.

use slotway_protocol::{
    OwnedRequest, Protocol, ProtocolError, ReplyScanner, Request, RequestLimits, RequestScanner, Value,
    command, glob, inline, reply, slot,
};

use crate::however_cut;

/// What was found, how many bytes that took, and the error that ended the search.
type Scanned<T> = (Vec<T>, usize, Option<ProtocolError>);

/// Shows `scan` more and more of `input`. It returns what is at the start, and its length.
fn scan_all<T>(
    input: &[u8],
    step_bytes: usize,
    mut scan: impl FnMut(&[u8]) -> Result<Option<(T, usize)>, ProtocolError>,
) -> Scanned<T> {
    let (mut found, mut start, mut end) = (Vec::new(), 0, 0);
    loop {
        match scan(&input[start..end]) {
            Ok(Some((item, length))) => {
                found.push(item);
                start += length;
            }
            Ok(None) if end < input.len() => end = input.len().min(end + step_bytes),
            outcome => return (found, start, outcome.err()),
        }
    }
}

fn scan_requests(input: &[u8], step_bytes: usize) -> Scanned<OwnedRequest> {
    let mut scanner = RequestScanner::default();
    scan_all(input, step_bytes, |bytes| {
        Ok(scanner
            .scan(bytes, &RequestLimits::REDIS)?
            .map(|request| (request.to_owned(), request.consumed())))
    })
}

pub fn requests(input: &[u8]) -> bool {
    let (found, length, _) = however_cut(input, |step_bytes| scan_requests(input, step_bytes));
    found.iter().map(OwnedRequest::view).filter(|request| !request.is_empty()).for_each(check_request);
    length == input.len()
}

/// One line, which is also a command to find the keys of.
pub fn inline_command(line: &[u8]) -> bool {
    let Ok(words) = inline::split(line) else { return false };
    if !line.starts_with(b"*") && !line.contains(&b'\n') && !line.ends_with(b"\r") && line.len() < 60_000 {
        let (found, ..) = scan_requests(&[line, b"\r\n"].concat(), line.len() + 2);
        assert_eq!(Vec::from_iter(found[0].view().args()), words);
    }
    if !words.is_empty() {
        check_request(OwnedRequest::from_args(&words).view());
    }
    true
}

fn check_request(request: Request<'_>) {
    let rewritten = OwnedRequest::from_args(&Vec::from_iter(request.args()));
    assert_eq!(request.bytes(), rewritten.view().bytes(), "what would be forwarded is not well-formed");
    match command::resolve(&request) {
        Ok(command) => {
            for position in command.keys(&request) {
                assert!((1..request.len()).contains(&position), "a key at {position}");
                assert!(slot::key_slot(request.arg(position)) < 16_384);
            }
        }
        Err(rejection) => assert!(!rejection.message(&request).is_empty()),
    }
    if let (Some(pattern), Some(text)) = (request.get(1), request.get(2)) {
        let is_literal = !pattern.iter().any(|byte| b"*?[\\".contains(byte));
        let matches = glob::matches(pattern, text);
        assert!(!is_literal || text.is_empty() || matches == (pattern == text));
    }
}

pub fn replies(input: &[u8]) -> bool {
    let (found, length, _) = however_cut(input, |step_bytes| {
        let mut scanner = ReplyScanner::default();
        scan_all(input, step_bytes, |bytes| {
            Ok(scanner.scan(bytes)?.map(|length| (bytes[..length].to_vec(), length)))
        })
    });
    found.iter().for_each(|reply| check_reply(reply));
    length == input.len()
}

fn check_reply(reply: &[u8]) {
    if let Some(elements) = reply::elements(reply) {
        assert_eq!(elements.clone().count(), elements.remaining());
    }
    assert!(reply::integer(reply).is_none() || reply::string(reply).is_none());
    assert_eq!(skipped_bytes(reply), reply.len(), "skipping a reply ends elsewhere than scanning it");
    if let Ok(value) = Value::decode(reply) {
        let mut written = Vec::new();
        value.encode(&mut written, Protocol::Resp3);
        assert_eq!(ReplyScanner::default().scan(&written), Ok(Some(written.len())));
    }
}

/// Passes over a reply as a proxy does with one that is too large, a few bytes at a time.
fn skipped_bytes(reply: &[u8]) -> usize {
    let (mut scanner, mut start, mut end) = (ReplyScanner::default(), 0, 0);
    loop {
        end = reply.len().min(end.max(start) + 5);
        let (count, ends) = match scanner.scan(&reply[start..end]).expect("it was scanned before") {
            Some(length) => (length, true),
            None => scanner.discard(&reply[start..end]),
        };
        start += count;
        if ends {
            return start;
        }
    }
}
