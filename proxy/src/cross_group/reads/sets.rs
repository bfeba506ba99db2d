//! Intersections, unions and differences of sets and sorted sets.
//!
//! Only a union needs all members of every key. The others read one key, and ask the rest about its members.

use futures_util::future::try_join_all;
use hashbrown::HashMap;
use slotway_compute::{Reply, double};
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Protocol, Request, encode, reply};

use crate::backend::Spec;
use crate::base::arguments::{self, rewrite};
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, build, checked, request};
use crate::base::threads::compute;
use crate::base::version::Version;
use crate::cross_group::payload::check_sizes;
use crate::session::Pass;

/// A server is asked about so many members at a time, so that its other clients get their turns.
const MEMBERS_PER_QUESTION: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Intersection,
    Union,
    Difference,
}

#[derive(Clone, Copy, Default)]
enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
    Count,
}

struct Source<'a> {
    group: u16,
    key: &'a [u8],
    is_sorted: bool,
    length: i64,
    weight: f64,
}

#[derive(Default)]
struct Options {
    weights: Vec<f64>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: Option<usize>,
}

/// Each with its score. A set's members have 1.
type Members = Vec<(Vec<u8>, f64)>;

pub(super) async fn run(
    pass: &Pass<'_>,
    command: &Command,
    request: Request<'_>,
    keys: &[(u16, &[u8])],
) -> Outcome {
    use CommandId::{Sdiff, Sintercard, Sunion, Zdiff, Zintercard, Zunion};
    let operation = match command.id {
        Sunion | Zunion => Operation::Union,
        Sdiff | Zdiff => Operation::Difference,
        _ => Operation::Intersection,
    };
    let (is_sorted, options_start) =
        (command.name.starts_with('z'), command.keys(&request).last().unwrap_or(0) + 1);
    // A server checks the options, on keys that do not exist.
    let check_options = async {
        let absent = rewrite(request, command.keys(&request).map(|at| (at, &b"__slotway__:absent"[..])));
        if options_start < request.len() { ask(pass, keys[0].0, &absent).await.map(drop) } else { Ok(()) }
    };
    let (sources, checked_options) =
        tokio::join!(try_join_all(keys.iter().map(|key| describe(pass, key))), check_options);
    let sources =
        sources?.into_iter().map(|it| it.filter(|it| is_sorted || !it.is_sorted)).collect::<Option<Vec<_>>>();
    let is_valid_count = command.id != Sintercard || checked_options.is_ok();
    if sources.is_none() && is_valid_count {
        return Err(Fault::wrong_type());
    }
    checked_options?;
    let (mut sources, options) =
        (sources.unwrap_or_default(), Options::read(request, options_start, keys.len())?);
    sources.iter_mut().zip(&options.weights).for_each(|(source, &weight)| source.weight = weight);
    // Redis adds scores up in this order, on which the last digits depend.
    sources[usize::from(operation == Operation::Difference)..].sort_by_key(|source| source.length);

    let whole = &sources[..if operation == Operation::Union { sources.len() } else { 1 }];
    check_sizes(pass, &Vec::from_iter(whole.iter().map(|source| (source.group, source.key)))).await?;
    let listings = try_join_all(whole.iter().map(|source| list(pass, source))).await?;
    let (bytes, aggregate) = (listings.iter().map(Vec::len).sum(), options.aggregate);
    let weighed = Vec::from_iter(listings.into_iter().zip(whole.iter().map(|it| (it.is_sorted, it.weight))));
    let mut members = compute(bytes, move || unite(&weighed, aggregate)).await?;
    for source in sources[whole.len()..].iter().filter(|source| source.length > 0) {
        members = filter(pass, source, members, operation, aggregate).await?;
    }

    let mut reply = Reply::new(pass.groups.spec.protocol);
    if matches!(command.id, Sintercard | Zintercard) {
        reply.integer(members.len().min(options.limit.unwrap_or(usize::MAX)));
        return Ok(reply.bytes);
    }
    let has_short_doubles = pass.groups.backends.version(keys[0].0) >= Some(Version(7, 2, 0));
    Ok(compute(bytes, move || write(members, is_sorted, (options.with_scores, has_short_doubles), reply))
        .await)
}

impl Options {
    /// A server has found them valid.
    fn read(request: Request<'_>, start: usize, keys: usize) -> Result<Self, Fault> {
        let (mut options, mut words) = (Self::default(), request.args().skip(start));
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or_else(Fault::syntax);
            match &word.to_ascii_lowercase()[..] {
                b"withscores" => options.with_scores = true,
                b"limit" => {
                    options.limit = Some(arguments::integer(value()?)? as usize).filter(|&limit| limit > 0)
                }
                b"weights" => {
                    let weight = |_| {
                        double::parse(value()?).ok_or_else(|| Fault::new("ERR weight value is not a float"))
                    };
                    options.weights = (0..keys).map(weight).collect::<Result<_, _>>()?;
                }
                b"aggregate" => {
                    options.aggregate = match &value()?.to_ascii_lowercase()[..] {
                        b"sum" => Aggregate::Sum,
                        b"min" => Aggregate::Min,
                        b"max" => Aggregate::Max,
                        b"count" => Aggregate::Count,
                        other => return Err(unknown_option(other)),
                    };
                }
                other => return Err(unknown_option(other)),
            }
        }
        Ok(options)
    }
}

fn unknown_option(word: &[u8]) -> Fault {
    Fault::quoting(
        "ERR the option '",
        word,
        "' is not available across groups. Give the keys the same {hash tag}",
    )
}

impl Aggregate {
    fn weigh(self, score: f64, weight: f64) -> f64 {
        if matches!(self, Self::Count) { weight } else { score * weight }
    }

    fn add(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// In RESP2, whose shapes are the same for every version. The client's own connection tracks the keys in [`describe`].
async fn ask(pass: &Pass<'_>, group: u16, request: &[u8]) -> Outcome {
    let connections = pass.groups.backends.shared(Spec { protocol: Protocol::Resp2, ..pass.groups.spec });
    pass.in_flight.step(group, false).await?;
    checked(connections.to(group).call(request, Effect::SlowRead).await?)
}

/// `None` if the key has another type.
async fn describe<'a>(pass: &Pass<'_>, &(group, key): &(u16, &'a [u8])) -> Result<Option<Source<'a>>, Fault> {
    let kind = checked(pass.call(group, &request!("TYPE", key), Effect::Read).await?)?;
    let (is_sorted, count) = match reply::string(&kind) {
        Some(b"none") => return Ok(Some(Source { group, key, is_sorted: false, length: 0, weight: 1.0 })),
        Some(b"set") => (false, "SCARD"),
        Some(b"zset") => (true, "ZCARD"),
        _ => return Ok(None),
    };
    let length = reply::integer(&ask(pass, group, &request!(count, key)).await?)
        .ok_or_else(Fault::unexpected_reply)?;
    Ok(Some(Source { group, key, is_sorted, length, weight: 1.0 }))
}

async fn list(pass: &Pass<'_>, source: &Source<'_>) -> Outcome {
    match source.is_sorted {
        _ if source.length == 0 => Ok(b"*0\r\n".to_vec()),
        true => ask(pass, source.group, &request!("ZRANGE", source.key, "0", "-1", "WITHSCORES")).await,
        false => ask(pass, source.group, &request!("SMEMBERS", source.key)).await,
    }
}

fn score(element: &[u8]) -> Option<f64> {
    str::from_utf8(reply::string(element)?).ok()?.parse().ok()
}

/// The members of all listings in the order in which they first appear. Each listing is sorted or not, and has a weight.
fn unite(listings: &[(Vec<u8>, (bool, f64))], aggregate: Aggregate) -> Result<Members, Fault> {
    let (mut members, mut positions) = (Members::new(), HashMap::new());
    for (listing, (is_sorted, weight)) in listings {
        for entry in fault::elements(listing)?.chunks(1 + usize::from(*is_sorted)) {
            let found = reply::string(entry[0]).zip(entry.get(1).map_or(Some(1.0), |it| score(it)));
            let (member, score) = found.ok_or_else(Fault::unexpected_reply)?;
            let score = zero_if_nan(aggregate.weigh(score, *weight));
            let position = if listings.len() > 1 {
                *positions.entry(member).or_insert(members.len())
            } else {
                members.len()
            };
            match members.get_mut(position) {
                Some((_, total)) => *total = aggregate.add(*total, score),
                None => members.push((member.to_vec(), score)),
            }
        }
    }
    Ok(members)
}

/// Keeps the members that `source` has too or, for a difference, those that it lacks.
async fn filter(
    pass: &Pass<'_>,
    source: &Source<'_>,
    members: Members,
    operation: Operation,
    aggregate: Aggregate,
) -> Result<Members, Fault> {
    let (mut kept, mut members) = (Members::new(), members.into_iter());
    while let batch @ [_, ..] = &mut Vec::from_iter(members.by_ref().take(MEMBERS_PER_QUESTION))[..] {
        let start = [if source.is_sorted { &b"ZMSCORE"[..] } else { b"SMISMEMBER" }, source.key];
        let words = Vec::from_iter(start.into_iter().chain(batch.iter().map(|(member, _)| &member[..])));
        let answer = ask(pass, source.group, &build(|out| encode::command(out, &words))).await?;
        for ((member, total), found) in batch.iter_mut().zip(fault::elements(&answer)?) {
            let found = if source.is_sorted {
                score(found)
            } else {
                (reply::integer(found) == Some(1)).then_some(1.0)
            };
            let total = match (operation, found) {
                (Operation::Difference, None) => *total,
                (Operation::Intersection, Some(score)) => {
                    aggregate.add(*total, aggregate.weigh(score, source.weight))
                }
                _ => continue,
            };
            kept.push((std::mem::take(member), total));
        }
    }
    Ok(kept)
}

fn write(
    mut members: Members,
    is_sorted: bool,
    (with_scores, has_short_doubles): (bool, bool),
    mut reply: Reply,
) -> Vec<u8> {
    if is_sorted {
        members.sort_by(|one, other| {
            (one.1, &one.0).partial_cmp(&(other.1, &other.0)).expect("no score is NaN")
        });
        reply.array(members.len() << usize::from(with_scores && !reply.is_resp3()));
    } else {
        reply.set(members.len());
    }
    for (member, score) in members {
        if with_scores && reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(member);
        match with_scores {
            true if has_short_doubles => reply.double(score),
            true => reply.double_text(double::with_17_digits(score)),
            false => {}
        }
    }
    reply.bytes
}
