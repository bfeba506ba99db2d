//! Geographic indexes: sorted sets whose scores are cells of a grid.

mod grid;
mod search;

use self::grid::{LATITUDE_MAX, LONGITUDE_MAX, Point};
use super::extended_float::without_trailing_zeros;
use super::sorted_sets::Addition;
use crate::commands::prelude::*;
use crate::value::SortedSet;

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Geoadd => geoadd,
        CommandId::Geodist => geodist,
        CommandId::Geohash | CommandId::Geopos => locate,
        CommandId::Georadius
        | CommandId::GeoradiusRo
        | CommandId::Georadiusbymember
        | CommandId::GeoradiusbymemberRo
        | CommandId::Geosearch
        | CommandId::Geosearchstore => search::search,
        _ => return None,
    })
}

fn parse_point(options: &mut Options) -> Outcome<Point> {
    let (longitude, latitude) = (parse::double(options.value()?)?, parse::double(options.value()?)?);
    if longitude.abs() > LONGITUDE_MAX || latitude.abs() > LATITUDE_MAX {
        return Err(Error::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}")));
    }
    Ok(Point { longitude, latitude })
}

fn parse_unit_meters(arg: &[u8]) -> Outcome<f64> {
    parse::choice(arg, &[("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)])
        .ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn point_of(index: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    index?.score(member).map(Point::from_score)
}

fn write_point(point: Point, reply: &mut Reply) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(without_trailing_zeros(format!("{degrees:.17}")));
    }
}

fn distance_text(distance: f64) -> String {
    format!("{distance:.4}")
}

fn geoadd(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (mut options, mut addition) = (Options::new(request, 2), Addition::default());
    while addition.take_shared_flag(&mut options) {}
    let count = options.remaining() / 3;
    if count == 0 || options.remaining() != 3 * count || (addition.only_new && addition.only_existing) {
        return Err(Error::SYNTAX);
    }
    let mut members = Vec::with_capacity(count);
    for _ in 0..count {
        let score = parse_point(&mut options)?.score();
        members.push((options.value()?, score));
    }
    addition.run(context, request.arg(1), &members, reply)
}

fn geodist(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len() > 5 {
        return Err(Error::SYNTAX);
    }
    let unit_meters = request.get(4).map_or(Ok(1.0), parse_unit_meters)?;
    let index = context.read(request.arg(1))?;
    let points = point_of(index, request.arg(2)).zip(point_of(index, request.arg(3)));
    reply.bulk_or_null(points.map(|(from, to)| distance_text(from.distance_meters(to) / unit_meters)));
    Ok(())
}

fn locate(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let as_hash = context.command().id == CommandId::Geohash;
    let index = context.read(request.arg(1))?;
    reply.array(request.len() - 2);
    for member in request.args().skip(2) {
        match point_of(index, member) {
            point if as_hash => reply.bulk_or_null(point.map(Point::geohash)),
            Some(point) => write_point(point, reply),
            None => reply.null_array(),
        }
    }
    Ok(())
}
