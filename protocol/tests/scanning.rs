//! The scanners give the same result however the bytes are cut, and survive any input.

use proptest::prelude::*;
use slotway_protocol::command::{self, CommandId};
use slotway_protocol::{
    OwnedRequest, Protocol, ProtocolError, ReplyScanner, RequestLimits, RequestScanner, Value,
};

/// Feeds `input` in pieces of `step` bytes, and returns the requests found and the error that ended them.
fn scan_requests(input: &[u8], step: usize) -> (Vec<OwnedRequest>, Option<ProtocolError>) {
    let (mut scanner, mut found, mut start, mut end) = (RequestScanner::default(), Vec::new(), 0, 0);
    loop {
        match scanner.scan(&input[start..end], &RequestLimits::REDIS) {
            Ok(Some(request)) => {
                start += request.consumed();
                found.push(request.to_owned());
            }
            Ok(None) if end == input.len() => return (found, None),
            Ok(None) => end = input.len().min(end + step),
            Err(error) => return (found, Some(error)),
        }
    }
}

fn scan_replies(input: &[u8], step: usize) -> (Vec<&[u8]>, Option<ProtocolError>) {
    let (mut scanner, mut found, mut start, mut end) = (ReplyScanner::default(), Vec::new(), 0, 0);
    loop {
        match scanner.scan(&input[start..end]) {
            Ok(Some(length)) => {
                found.push(&input[start..start + length]);
                start += length;
            }
            Ok(None) if end == input.len() => return (found, None),
            Ok(None) => end = input.len().min(end + step),
            Err(error) => return (found, Some(error)),
        }
    }
}

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), 0..130)
}

/// Bytes that look enough like RESP to get past the first header.
fn near_resp() -> impl Strategy<Value = Vec<u8>> {
    let pieces = [
        "*", "$", "%", "|", "+", "-", "0", "1", "2", "12", "\r\n", "\r", "\n", "a", " ", "\"", "*2\r\n",
        "$1\r\n",
    ];
    prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..30)
        .prop_map(|pieces| pieces.concat().into_bytes())
}

fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        "[a-z ]*".prop_map(|text| Value::Simple(text.into())),
        "[0-9]*".prop_map(|text| Value::Error(text.into())),
        any::<i64>().prop_map(Value::Integer),
        any::<bool>().prop_map(Value::Boolean),
        bytes().prop_map(Value::Bulk),
        bytes().prop_map(Value::Verbatim),
        Just(Value::Double(b"-1.5".to_vec())),
        Just(Value::Null),
    ];
    leaf.prop_recursive(4, 32, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::Array),
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::Set),
            prop::collection::vec((inner.clone(), inner), 0..4).prop_map(Value::Map),
        ]
    })
}

proptest! {
    #[test]
    fn requests_survive_any_cut(all in prop::collection::vec(prop::collection::vec(bytes(), 1..12), 1..4), step in 1..40usize) {
        let sent: Vec<_> = all.iter().map(|args| OwnedRequest::from_args(args)).collect();
        let wire: Vec<u8> = sent.iter().flat_map(|request| request.view().bytes()).copied().collect();
        prop_assert_eq!(scan_requests(&wire, step), (sent, None));
    }

    #[test]
    fn replies_survive_any_cut(sent in prop::collection::vec(value(), 1..4), step in 1..40usize) {
        let mut wire = Vec::new();
        sent.iter().for_each(|value| value.encode(&mut wire, Protocol::Resp3));
        let (found, error) = scan_replies(&wire, step);
        prop_assert_eq!(error, None);
        prop_assert_eq!(found.into_iter().map(|reply| Value::decode(reply).unwrap()).collect::<Vec<_>>(), sent);
    }

    #[test]
    fn cuts_do_not_change_what_garbage_means(wire in near_resp(), step in 1..5usize) {
        prop_assert_eq!(scan_requests(&wire, step), scan_requests(&wire, wire.len()));
        prop_assert_eq!(scan_replies(&wire, step), scan_replies(&wire, wire.len()));
    }

    #[test]
    fn whatever_is_accepted_is_forwarded_well_formed(wire in near_resp()) {
        for request in scan_requests(&wire, 3).0.iter().filter(|request| !request.view().is_empty()) {
            prop_assert_eq!(request, &OwnedRequest::from_args(&request.view().args().collect::<Vec<_>>()));
        }
    }

    #[test]
    fn keys_lie_within_any_request(rest in prop::collection::vec("|-1|0|1|2|9223372036854775807|streams|group|store|keys|limit", 0..9)) {
        for command in command::all().filter(|command| command.accepts_length(rest.len() + 1)) {
            let request = OwnedRequest::from_args(&[&[command.name.to_owned()], &rest[..]].concat());
            prop_assert!(command.keys(&request.view()).all(|at| (1..=rest.len()).contains(&at)), "{request:?}");
        }
    }
}

#[test]
fn an_announced_size_allocates_nothing() {
    let mut scanner = RequestScanner::default();
    assert!(scanner.scan(b"*2000000000\r\n$500000000\r\nabc", &RequestLimits::REDIS).unwrap().is_none());
    assert_eq!(scanner.allocated_bytes(), 0);
}

#[test]
fn an_attribute_belongs_to_the_reply_after_it() {
    let wire = b"|1\r\n+ttl\r\n:3\r\n:7\r\n";
    assert_eq!(scan_replies(wire, 1), (vec![&wire[..]], None));
    assert_eq!(Value::decode(wire), Ok(Value::Integer(7)));
}

#[test]
fn deep_nesting_is_scanned_but_not_decoded() {
    let wire = [b"*1\r\n".repeat(100_000), b":1\r\n".to_vec()].concat();
    assert_eq!(scan_replies(&wire, 4096).0, [&wire]);
    assert_eq!(Value::decode(&wire), Err(ProtocolError::NestedTooDeeply));
}

#[test]
fn every_command_is_found_by_name_and_listed_in_id_order() {
    for command in command::COMMANDS {
        assert_eq!(command::lookup(command.name.to_ascii_uppercase().as_bytes()).unwrap().id, command.id);
    }
    assert!(command::all().map(|command| command.id as usize).eq(0..CommandId::COUNT));
}
