//! The plain commands that do what a blocking one does when it need not wait.

use slotway_protocol::command::{Command, CommandId, Route, stream_options_end};
use slotway_protocol::number::parse_i64;
use slotway_protocol::{Request, encode, reply};

use crate::base::fault::{Reply, build, request};

/// Whether no server would refuse the arguments of a pop or a move, its timeout aside.
pub fn is_well_formed(command: &Command, request: Request<'_>) -> bool {
    let is_one_of = |at, words: [&str; 2]| words.iter().any(|word| request.arg_is(at, word));
    let sides = if command.id == CommandId::Bzmpop { ["min", "max"] } else { ["left", "right"] };
    match command.id {
        CommandId::Blmove => is_one_of(3, sides) && is_one_of(4, sides),
        CommandId::Blmpop | CommandId::Bzmpop => {
            let Some(side) = command.keys(&request).last().map(|at| at + 1) else { return false };
            let has_count = || {
                request.len() == side + 3
                    && request.arg_is(side + 1, "count")
                    && parse_i64(request.arg(side + 2)).is_some_and(|count| count > 0)
            };
            is_one_of(side, sides) && (request.len() == side + 1 || has_count())
        }
        _ => command.route != Route::Streams,
    }
}

/// Takes from `key` what the well-formed `request` would. For XREADGROUP that is new entries.
pub fn take_from(key: &[u8], command: &Command, request: Request<'_>) -> Vec<u8> {
    let args: Vec<&[u8]> = match command.id {
        CommandId::Blpop => return request!("LPOP", key),
        CommandId::Brpop => return request!("RPOP", key),
        CommandId::Bzpopmin => return request!("ZPOPMIN", key),
        CommandId::Bzpopmax => return request!("ZPOPMAX", key),
        CommandId::Brpoplpush => return request!("RPOPLPUSH", key, request.arg(2)),
        CommandId::Blmove => return request!("LMOVE", key, request.arg(2), request.arg(3), request.arg(4)),
        CommandId::Blmpop | CommandId::Bzmpop => {
            let options = request.args().skip(3 + command.keys(&request).count());
            [&request.arg(0)[1..], b"1", key].into_iter().chain(options).collect()
        }
        _ => stream_options(request).into_iter().chain([&b"STREAMS"[..], key, b">"]).collect(),
    };
    build(|out| encode::command(out, &args))
}

/// The blocking command's reply, given the reply to [`take_from`], unless that took nothing.
pub fn reply_for(key: &[u8], command: &Command, taken: Reply) -> Option<Reply> {
    if reply::is_null(&taken) || taken == b"*0\r\n" {
        return None;
    }
    let (count, values) = match command.id {
        _ if reply::is_error(&taken) => return Some(taken),
        CommandId::Blpop | CommandId::Brpop => (1, &taken[..]),
        CommandId::Bzpopmin | CommandId::Bzpopmax => {
            let mut pair = reply::elements(&taken)?;
            // Some versions put the member and its score in an array of their own.
            if pair.remaining() == 1 {
                pair = reply::elements(pair.bytes())?;
            }
            (2, pair.bytes())
        }
        _ => return Some(taken),
    };
    Some(build(|out| {
        out.reserve(key.len() + values.len() + 16);
        encode::array(out, 1 + count);
        encode::bulk(out, key);
        out.extend_from_slice(values);
    }))
}

/// XREAD or XREADGROUP with no BLOCK.
pub fn read_streams(request: Request<'_>) -> Vec<u8> {
    let streams = request.args().skip(stream_options_end(&request).unwrap_or(request.len()));
    build(|out| encode::command(out, &Vec::from_iter(stream_options(request).into_iter().chain(streams))))
}

/// The consumer group that XREADGROUP names.
pub fn consumer_group(request: Request<'_>) -> Option<&[u8]> {
    options(request)
        .filter(|&(at, _)| request.arg_is(at, "group"))
        .last()
        .and_then(|(at, _)| request.get(at + 1))
}

/// All that comes before STREAMS, except for BLOCK.
fn stream_options(request: Request<'_>) -> Vec<&[u8]> {
    let kept = options(request).filter(|&(at, _)| !request.arg_is(at, "block"));
    let args = kept.flat_map(|(at, length)| request.args().skip(at).take(length));
    [request.arg(0)].into_iter().chain(args).collect()
}

/// Where each option of XREAD or XREADGROUP starts, and how many arguments it takes up.
fn options(request: Request<'_>) -> impl Iterator<Item = (usize, usize)> {
    let (end, mut next) = (stream_options_end(&request).unwrap_or(0), 1);
    std::iter::from_fn(move || {
        let at = Some(next).filter(|&at| at < end)?;
        let length =
            if request.arg_is(at, "group") { 3 } else { 1 + usize::from(request.arg_is(at, "block")) };
        next += length;
        Some((at, length))
    })
}

/// Writes what a blocking command gave in RESP3 as it gives it in RESP2.
pub fn to_resp2(value: &[u8], out: &mut Vec<u8>) {
    match (value[0], reply::elements(value)) {
        (b',', _) => encode::bulk(out, reply::string(value).unwrap_or_default()),
        (b'_', _) => out.extend_from_slice(b"*-1\r\n"),
        // The only map is that of streams, each of which becomes a pair.
        (b'%', Some(elements)) => {
            encode::array(out, elements.remaining() / 2);
            for (index, element) in elements.enumerate() {
                if index % 2 == 0 {
                    encode::array(out, 2);
                }
                to_resp2(element, out);
            }
        }
        (_, Some(elements)) => {
            encode::array(out, elements.remaining());
            elements.for_each(|element| to_resp2(element, out));
        }
        (_, None) => out.extend_from_slice(value),
    }
}
