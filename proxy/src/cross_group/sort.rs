//! SORT with BY or GET patterns that may name keys of any slot. Those are locked once the elements are known.

use futures_util::future::try_join_all;
use slotway_compute::double::parse_weight;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, encode, reply};
use slotway_topology::INTERNAL_PREFIX;

use super::payload::check_sizes;
use crate::base::arguments;
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, build, checked, integer, request};
use crate::base::threads::compute;
use crate::session::Pass;

/// So many keys are read, or elements stored, at a time.
const BATCH: usize = 4096;

#[derive(Default)]
struct Query<'a> {
    is_descending: bool,
    is_alphabetic: bool,
    /// Set by a BY pattern without `*`.
    is_unsorted: bool,
    by: Option<&'a [u8]>,
    gets: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    store: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn read(command: &Command, request: Request<'a>) -> Result<Self, Fault> {
        let (mut query, mut words) = (Self::default(), request.args().skip(2));
        while let Some(word) = words.next() {
            let (left, mut value) = (words.len(), || words.next().ok_or_else(Fault::syntax));
            match &word.to_ascii_lowercase()[..] {
                word @ (b"asc" | b"desc") => query.is_descending = word == b"desc",
                b"alpha" => query.is_alphabetic = true,
                b"limit" if left >= 2 => {
                    query.limit = Some((arguments::integer(value()?)?, arguments::integer(value()?)?))
                }
                b"store" if command.id == CommandId::Sort => query.store = Some(value()?),
                b"by" => query.is_unsorted |= !query.by.insert(value()?).contains(&b'*'),
                b"get" => query.gets.push(value()?),
                _ => return Err(Fault::syntax()),
            }
        }
        Ok(query)
    }
}

pub(super) async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let (query, key) = (Query::read(command, request)?, request.arg(1));
    let (group, by) = (pass.owner_of(key)?, query.by.filter(|_| !query.is_unsorted));
    check_sizes(pass, &[(group, key)]).await?;
    // The key's server does all that needs no other key.
    let mut words = vec![request.arg(0), key];
    let limit = query.limit.map(|(offset, count)| [offset.to_string(), count.to_string()]);
    if by.is_some() {
        words.extend([&b"BY"[..], b"nosort"]);
    } else {
        // A set's own order differs between servers, which a stored result must not show.
        let kind = checked(pass.call(group, &request!("TYPE", key), Effect::Read).await?)?;
        let is_ordered_anyway =
            query.is_unsorted && query.store.is_some() && reply::string(&kind) == Some(b"set");
        words.extend([&b"BY"[..], b"nosort"].into_iter().filter(|_| query.is_unsorted && !is_ordered_anyway));
        words.extend((query.is_alphabetic || is_ordered_anyway).then_some(&b"ALPHA"[..]));
        words.extend(query.is_descending.then_some(&b"DESC"[..]));
        words
            .extend(limit.iter().flat_map(|[offset, count]| [b"LIMIT", offset.as_bytes(), count.as_bytes()]));
    }
    let listed = pass.call(group, &build(|out| encode::command(out, &words)), Effect::SlowRead).await?;
    let mut elements =
        Vec::from_iter(fault::elements(&listed)?.into_iter().filter_map(reply::string).map(Vec::from));
    if let Some(pattern) = by {
        let (weights, order) =
            (look_up(pass, &[pattern], &elements).await?, (query.is_alphabetic, query.is_descending));
        elements = compute(listed.len(), move || sorted(elements, weights, order)).await?;
        let (offset, count) = query.limit.unwrap_or((0, -1));
        elements = elements
            .into_iter()
            .skip(offset.max(0) as usize)
            .take(count.try_into().unwrap_or(usize::MAX))
            .collect();
    }

    let patterns = if query.gets.is_empty() { &[&b"#"[..]][..] } else { &query.gets };
    let cells = look_up(pass, patterns, &elements).await?;
    let Some(target) = query.store else {
        let mut reply = slotway_compute::Reply::new(pass.groups.spec.protocol);
        reply.array(cells.len());
        cells.into_iter().for_each(|cell| reply.bulk_or_null(cell));
        return Ok(reply.bytes);
    };
    // By way of another key, so that the target gets Redis's own event.
    let scratch = [INTERNAL_PREFIX, b"scratch:sorted"].concat();
    let push = |batch: &[Option<Vec<u8>>]| {
        let values = batch.iter().map(|cell| cell.as_deref().unwrap_or_default());
        build(|out| {
            encode::command(out, &Vec::from_iter([&b"RPUSH"[..], &scratch].into_iter().chain(values)))
        })
    };
    let store = [request!("SORT", scratch, "BY", "nosort", "STORE", target), request!("UNLINK", scratch)];
    let requests = cells.chunks(BATCH).map(push).chain(store).collect();
    let replies = pass.finish_on(pass.owner_of(target)?, requests, Effect::Write).await?;
    replies.into_iter().try_for_each(|reply| checked(reply).map(drop))?;
    integer(cells.len())
}

fn sorted(
    elements: Vec<Vec<u8>>,
    weights: Vec<Option<Vec<u8>>>,
    (is_alphabetic, is_descending): (bool, bool),
) -> Result<Vec<Vec<u8>>, Fault> {
    let weigh = |(element, weight): (Vec<u8>, Option<Vec<u8>>)| match is_alphabetic {
        true => Some((0.0, weight, element)),
        false => Some((weight.map_or(Some(0.0), |text| parse_weight(&text))?, None, element)),
    };
    let weighed = elements.into_iter().zip(weights).map(weigh).collect::<Option<Vec<_>>>();
    let mut weighed =
        weighed.ok_or_else(|| Fault::new("ERR One or more scores can't be converted into double"))?;
    weighed.sort_by(|one, other| {
        // Equal scores are ordered by their elements, and equal texts are left as they are.
        let [one, other] = [one, other]
            .map(|(score, text, element)| (score, text, Some(element).filter(|_| !is_alphabetic)));
        let order = one.partial_cmp(&other).expect("no score is NaN");
        if is_descending { order.reverse() } else { order }
    });
    Ok(weighed.into_iter().map(|(.., element)| element).collect())
}

/// The key that a pattern names for an element, and the field if that is a hash's.
fn named<'a>(pattern: &'a [u8], element: &[u8]) -> Option<(Vec<u8>, Option<&'a [u8]>)> {
    let (prefix, suffix) = pattern.split_at(memchr::memchr(b'*', pattern)?);
    let arrow = memchr::memmem::find(suffix, b"->").filter(|arrow| arrow + 2 < suffix.len());
    let key = [prefix, element, &suffix[1..arrow.unwrap_or(suffix.len())]].concat();
    (!key.starts_with(INTERNAL_PREFIX)).then(|| (key, arrow.map(|arrow| &suffix[arrow + 2..])))
}

/// For each element, what each of the patterns gives.
async fn look_up(
    pass: &Pass<'_>,
    patterns: &[&[u8]],
    elements: &[Vec<u8>],
) -> Result<Vec<Option<Vec<u8>>>, Fault> {
    let cells =
        || elements.iter().flat_map(|element| patterns.iter().map(move |&pattern| (pattern, element)));
    let (groups, database) = (pass.groups, pass.groups.spec.database);
    let slots = |routes: &Routes| {
        cells().filter_map(|(it, element)| Some(routes.slot(database, &named(it, element)?.0))).collect()
    };
    groups.lock_more(pass.work.as_ref().expect("the slots are locked"), slots).await?;
    let read = async |(pattern, element): (&[u8], &Vec<u8>)| {
        let Some((key, field)) = named(pattern, element) else {
            return Ok((pattern == b"#").then(|| element.clone()));
        };
        let request = field.map_or_else(|| request!("GET", key), |field| request!("HGET", key, field));
        let group = groups.gate.routes().owner_of_key(database, &key)?;
        match checked(pass.call(group, &request, Effect::Read).await?) {
            Err(fault) if fault.may_pass() => Err(fault),
            found => Ok(found.ok().and_then(|found| reply::string(&found).map(Vec::from))),
        }
    };
    let (mut found, mut cells, mut bytes) = (Vec::new(), cells().peekable(), 0);
    while cells.peek().is_some() {
        let batch = try_join_all(Vec::from_iter(cells.by_ref().take(BATCH).map(&read))).await?;
        bytes += batch.iter().flatten().map(Vec::len).sum::<usize>() + batch.len() * size_of::<Vec<u8>>();
        if bytes > groups.client.limit_bytes.get() {
            return Err(Fault::new("ERR what SORT's patterns name is larger than client_buffer_limit"));
        }
        found.extend(batch);
    }
    Ok(found)
}
