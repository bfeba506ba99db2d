//! SORT. Text is compared by its bytes, as Redis does in the C locale.

use std::ops::Range;

use slotway_compute::double::parse_weight;

use super::common;
use crate::commands::prelude::*;
use crate::value::{Blob, End, List, Value};

pub fn handler(id: CommandId) -> Option<Handler> {
    matches!(id, CommandId::Sort | CommandId::SortRo).then_some(sort)
}

#[derive(Default)]
struct Query<'a> {
    descending: bool,
    alphabetic: bool,
    /// Set by a BY pattern without `*`, which gives every element the same weight.
    unsorted: bool,
    by: Option<&'a [u8]>,
    gets: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    target: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(context: &Context, request: Request<'a>) -> Outcome<Self> {
        let (mut query, mut options) = (Self::default(), Options::new(request, 2));
        // Patterns reach keys that the request does not name, so no ACL key rule has seen them.
        let permit = |option: &str| {
            let denial = || {
                Error::new(format!("ERR {option} option of SORT denied due to insufficient ACL permissions."))
            };
            context.may_read_all_keys().then_some(()).ok_or_else(denial)
        };
        while let Some(option) = options.next() {
            match &option.to_ascii_lowercase()[..] {
                b"asc" => query.descending = false,
                b"desc" => query.descending = true,
                b"alpha" => query.alphabetic = true,
                b"limit" if options.remaining() >= 2 => {
                    query.limit =
                        Some((parse::integer(options.value()?)?, parse::integer(options.value()?)?));
                }
                b"store" if context.command().id == CommandId::Sort => query.target = Some(options.value()?),
                b"by" if query.by.insert(options.value()?).contains(&b'*') => permit("BY")?,
                b"by" => query.unsorted = true,
                b"get" => {
                    query.gets.push(options.value()?);
                    permit("GET")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(query)
    }

    /// The positions that LIMIT selects.
    fn window(&self, length: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = (offset.max(0) as usize).min(length);
        start..start + usize::try_from(count).unwrap_or(usize::MAX).min(length - start)
    }

    /// The elements to sort, or for an unsorted query just those to answer with.
    fn elements(&self, value: &Value) -> Outcome<Vec<Blob>> {
        let length = value.element_count();
        let mut window = if self.unsorted { self.window(length) } else { 0..length };
        let reversed = self.unsorted && self.descending && !matches!(value, Value::Set(_));
        if reversed {
            window = length - window.end..length - window.start;
        }
        let mut elements: Vec<Blob> = match value {
            Value::List(list) => list.iter_from(window.start).take(window.len()).map(Blob::from).collect(),
            Value::Set(set) => set.iter().skip(window.start).take(window.len()).map(Blob::from).collect(),
            Value::SortedSet(sorted_set) => {
                sorted_set.range(window).map(|(member, _)| member.into()).collect()
            }
            _ => return Err(Error::WRONG_TYPE),
        };
        if reversed {
            elements.reverse();
        }
        Ok(elements)
    }

    fn sorted(&self, context: &mut Context, elements: Vec<Blob>) -> Outcome<Vec<Blob>> {
        let weigh = |element: Blob| {
            let weight =
                self.by.map_or_else(|| Some(element.clone()), |pattern| look_up(context, pattern, &element));
            let score =
                weight.as_ref().filter(|_| !self.alphabetic).map_or(Some(0.0), |text| parse_weight(text));
            // Equal scores are ordered by their elements, so that the result never depends on chance.
            (score, if self.alphabetic { weight } else { Some(element.clone()) }, element)
        };
        let mut weighed: Vec<_> = elements.into_iter().map(weigh).collect();
        if weighed.iter().any(|(score, ..)| score.is_none()) {
            return Err(Error::fixed("ERR One or more scores can't be converted into double"));
        }
        weighed.sort_by(|left, right| {
            let order = (left.0, &left.1).partial_cmp(&(right.0, &right.1)).expect("no score is NaN");
            if self.descending { order.reverse() } else { order }
        });
        Ok(weighed.drain(self.window(weighed.len())).map(|(.., element)| element).collect())
    }
}

/// What `pattern` names once its first `*` is replaced by `element`: a string, or after `->` a hash field.
fn look_up(context: &mut Context, pattern: &[u8], element: &Blob) -> Option<Blob> {
    if pattern == b"#" {
        return Some(element.clone());
    }
    let star = memchr::memchr(b'*', pattern)?;
    let (prefix, suffix) = (&pattern[..star], &pattern[star + 1..]);
    let arrow = memchr::memmem::find(suffix, b"->").filter(|arrow| arrow + 2 < suffix.len());
    let key = [prefix, element, &suffix[..arrow.unwrap_or(suffix.len())]].concat();
    match (context.read_value(&key)?, arrow) {
        (Value::String(string), None) => Some(string.clone()),
        (Value::Hash(hash), Some(arrow)) => hash.get(&suffix[arrow + 2..]).map(Blob::from),
        _ => None,
    }
}

fn sort(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (mut query, is_script) = (Query::parse(context, request)?, context.is_script());
    let value = context.read_value(request.arg(1));
    let is_set = matches!(value, Some(Value::Set(_)));
    if is_set && query.unsorted && (query.target.is_some() || is_script) {
        // A set's own order differs between servers, which a stored result or a script must not show.
        query = Query { unsorted: false, alphabetic: true, by: None, ..query };
    }
    let mut elements = value.map_or(Ok(Vec::new()), |value| query.elements(value))?;
    if !query.unsorted {
        elements = query.sorted(context, elements)?;
    }
    let patterns = if query.gets.is_empty() { &[&b"#"[..]][..] } else { &query.gets };
    let cells = elements.iter().flat_map(|element| patterns.iter().map(move |pattern| (pattern, element)));
    let count = elements.len() * patterns.len();
    let Some(target) = query.target else {
        reply.array(count);
        cells.for_each(|(pattern, element)| reply.bulk_or_null(look_up(context, pattern, element)));
        return Ok(());
    };
    let results: Vec<_> =
        cells.map(|(pattern, element)| look_up(context, pattern, element).unwrap_or_default()).collect();
    store(context, target, &results)?;
    if query.by.is_some() && query.alphabetic && count > 0 {
        // Elements of equal weight have no agreed order.
        context.propagate(&[b"DEL", target]);
        common::propagate_elements(context, "RPUSH", target, &results);
    }
    reply.integer(count);
    Ok(())
}

fn store(context: &mut Context, target: &[u8], results: &[Blob]) -> Outcome {
    let (mut list, limits) = (List::default(), context.limits());
    for result in results {
        super::lists::check_element(result)?;
        list.push(End::Back, result, &limits);
    }
    common::store(context, target, Some(list.into()), Events::LIST, "sortstore");
    Ok(())
}
