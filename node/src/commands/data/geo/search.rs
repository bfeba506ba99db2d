//! GEOSEARCH and the GEORADIUS commands that it replaced.

use super::super::common;
use super::grid::{Area, Point, Shape};
use super::{distance_text, parse_point, parse_unit_meters, point_of, write_point};
use crate::commands::prelude::*;
use crate::value::{Element, SortedSet};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Radius,
    ReadOnlyRadius,
    Search,
    SearchStore,
}

#[derive(Default)]
struct Query<'a> {
    /// With whether a member gave it.
    centre: Option<(Point, bool)>,
    /// With its unit in meters.
    shape: Option<(Shape, f64)>,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    descending: Option<bool>,
    count: Option<usize>,
    any: bool,
    target: Option<&'a [u8]>,
    stores_distance: bool,
}

struct Found<'a> {
    member: Element<'a>,
    score: f64,
    /// In the request's unit.
    distance: f64,
}

fn parse_length(options: &mut Options, name: &str) -> Outcome<f64> {
    parse::double(options.value()?).map_err(|_| Error::new(format!("ERR need numeric {name}")))
}

fn parse_circle(options: &mut Options) -> Outcome<(Shape, f64)> {
    let radius = parse_length(options, "radius")?;
    if radius < 0.0 {
        return Err(Error::fixed("ERR radius cannot be negative"));
    }
    Ok((Shape::Circle { radius }, parse_unit_meters(options.value()?)?))
}

fn parse_rectangle(options: &mut Options) -> Outcome<(Shape, f64)> {
    let (width, height) = (parse_length(options, "width")?, parse_length(options, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(Error::fixed("ERR height or width cannot be negative"));
    }
    Ok((Shape::Rectangle { width, height }, parse_unit_meters(options.value()?)?))
}

/// Where the index is missing any point will do, as nothing can be found.
fn member_point(index: Option<&SortedSet>, member: &[u8]) -> Outcome<Point> {
    let point = point_of(index, member).or(index.is_none().then(Point::default));
    point.ok_or(Error::fixed("ERR could not decode requested zset member"))
}

impl<'a> Query<'a> {
    fn parse(id: CommandId, request: Request<'a>, index: Option<&SortedSet>) -> Outcome<Self> {
        let form = match id {
            CommandId::Georadius | CommandId::Georadiusbymember => Form::Radius,
            CommandId::Geosearch => Form::Search,
            CommandId::Geosearchstore => Form::SearchStore,
            _ => Form::ReadOnlyRadius,
        };
        let (mut query, mut options) = (Self::default(), Options::new(request, 2));
        match id {
            CommandId::Geosearch => {}
            CommandId::Geosearchstore => (query.target, options.position) = (request.get(1), 3),
            CommandId::Georadius | CommandId::GeoradiusRo => {
                query.centre = Some((parse_point(&mut options)?, false));
                query.shape = Some(parse_circle(&mut options)?);
            }
            _ if index.is_none() => options.position = 5,
            _ => {
                query.centre = Some((member_point(index, options.value()?)?, true));
                query.shape = Some(parse_circle(&mut options)?);
            }
        }
        while let Some(option) = options.next() {
            query.parse_option(&option.to_ascii_lowercase(), &mut options, form, index)?;
        }
        query.check(form, request.arg(0)).map(|()| query)
    }

    fn parse_option(
        &mut self,
        word: &[u8],
        options: &mut Options<'a>,
        form: Form,
        index: Option<&SortedSet>,
    ) -> Outcome {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let is_circle = self.shape.map(|(shape, _)| matches!(shape, Shape::Circle { .. }));
        let from_member = self.centre.map(|(_, from_member)| from_member);
        match (word, options.remaining()) {
            (b"withdist", _) => self.with_distance = true,
            (b"withhash", _) => self.with_hash = true,
            (b"withcoord", _) => self.with_point = true,
            (b"any", _) => self.any = true,
            (b"asc" | b"desc", _) => self.descending = Some(word == b"desc"),
            (b"count", _) => match parse::integer(options.value()?)? {
                ..1 => return Err(Error::fixed("ERR COUNT must be > 0")),
                count => self.count = Some(count as usize),
            },
            (b"store" | b"storedist", _) if form == Form::Radius => {
                (self.target, self.stores_distance) = (Some(options.value()?), word == b"storedist");
            }
            (b"storedist", _) if form == Form::SearchStore => self.stores_distance = true,
            (b"frommember", _) if is_search && from_member != Some(false) => {
                self.centre = Some((member_point(index, options.value()?)?, true));
            }
            (b"fromlonlat", 2..) if is_search && from_member != Some(true) => {
                self.centre = Some((parse_point(options)?, false));
            }
            (b"byradius", 2..) if is_search && is_circle != Some(false) => {
                self.shape = Some(parse_circle(options)?)
            }
            (b"bybox", 3..) if is_search && is_circle != Some(true) => {
                self.shape = Some(parse_rectangle(options)?)
            }
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    fn check(&self, form: Form, name: &[u8]) -> Outcome {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        Err(if self.target.is_some() && self.detail_count() > 0 {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Error::new(format!("ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"))
        } else if is_search && self.centre.is_none() {
            Error::quoting("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for ", name, "")
        } else if is_search && self.shape.is_none() {
            Error::quoting("ERR exactly one of BYRADIUS and BYBOX can be specified for ", name, "")
        } else if self.any && self.count.is_none() {
            Error::fixed("ERR the ANY argument requires COUNT argument")
        } else {
            return Ok(());
        })
    }

    fn detail_count(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    fn run<'i>(&self, index: Option<&'i SortedSet>) -> Vec<Found<'i>> {
        let (Some(index), Some((centre, _)), Some((shape, unit_meters))) = (index, self.centre, self.shape)
        else {
            return Vec::new();
        };
        let (area, count) = (Area { centre, shape, unit_meters }, self.count.unwrap_or(usize::MAX));
        let rank_of = |bound: f64| index.partition_point(|_, score| score < bound);
        let candidates = area
            .score_ranges()
            .into_iter()
            .flat_map(|scores| index.range(rank_of(scores.start)..rank_of(scores.end)));
        let within = candidates.filter_map(|(member, score)| {
            Some(Found {
                member,
                score,
                distance: area.distance_meters(Point::from_score(score))? / unit_meters,
            })
        });
        let mut found: Vec<_> = within.take(if self.any { count } else { usize::MAX }).collect();
        // COUNT without ANY asks for the nearest.
        match self.descending.or((self.count.is_some() && !self.any).then_some(false)) {
            Some(false) => found.sort_by(|left, right| left.distance.total_cmp(&right.distance)),
            Some(true) => found.sort_by(|left, right| right.distance.total_cmp(&left.distance)),
            None => {}
        }
        found.truncate(count);
        found
    }

    fn write(&self, found: &Found, reply: &mut Reply) {
        if self.detail_count() > 0 {
            reply.array(1 + self.detail_count());
        }
        reply.bulk(found.member);
        if self.with_distance {
            reply.bulk(distance_text(found.distance));
        }
        if self.with_hash {
            reply.integer(found.score as i64);
        }
        if self.with_point {
            write_point(Point::from_score(found.score), reply);
        }
    }
}

pub fn search(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (id, limits) = (context.command().id, context.limits());
    let index = context.read(request.arg(if id == CommandId::Geosearchstore { 2 } else { 1 }))?;
    let query = Query::parse(id, request, index)?;
    let found = query.run(index);
    let Some(target) = query.target else {
        reply.array(found.len());
        found.iter().for_each(|found| query.write(found, reply));
        return Ok(());
    };
    reply.integer(found.len());
    let scored = found
        .iter()
        .map(|found| (found.member, if query.stores_distance { found.distance } else { found.score }));
    let result = SortedSet::collect(scored.collect(), &limits).expect("no cell is searched twice");
    let event = if id == CommandId::Geosearchstore { "geosearchstore" } else { "georadiusstore" };
    common::store(context, target, Some(result.into()), Events::ZSET, event);
    Ok(())
}
