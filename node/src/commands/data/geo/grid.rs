//! Points on the globe, and the grid whose cell numbers serve as their scores.
//!
//! A cell's number interleaves the bits of its row and its column, so the cells within a larger one have
//! consecutive numbers. Constants and the order of operations are Redis's, which keeps every digit equal.

use std::f64::consts::PI;
use std::ops::Range;

/// The bits of a stored point's row, and of its column.
const FINEST_BITS: u32 = 26;

pub const LONGITUDE_MAX: f64 = 180.0;
/// Where the Web Mercator projection ends.
pub const LATITUDE_MAX: f64 = 85.051_128_78;

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
const HALF_EQUATOR_METERS: f64 = 20_037_726.37;
const RADIANS_PER_DEGREE: f64 = PI / 180.0;

/// In degrees.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Cell {
    row: u32,
    column: u32,
    bits: u32,
}

/// Moves bit n to bit 2n.
fn spread(number: u32) -> u64 {
    let steps = [(16, 0x0000_FFFF_0000_FFFF), (8, 0x00FF_00FF_00FF_00FF), (4, 0x0F0F_0F0F_0F0F_0F0F)];
    let steps = steps.into_iter().chain([(2, 0x3333_3333_3333_3333), (1, 0x5555_5555_5555_5555)]);
    steps.fold(number.into(), |bits: u64, (shift, mask)| (bits | bits << shift) & mask)
}

/// Moves bit 2n to bit n.
fn gather(number: u64) -> u32 {
    let steps = [(0, 0x5555_5555_5555_5555), (1, 0x3333_3333_3333_3333), (2, 0x0F0F_0F0F_0F0F_0F0F)];
    let steps =
        steps.into_iter().chain([(4, 0x00FF_00FF_00FF_00FF), (8, 0x0000_FFFF_0000_FFFF), (16, 0xFFFF_FFFF)]);
    steps.fold(number, |bits, (shift, mask)| (bits | bits >> shift) & mask) as u32
}

impl Cell {
    fn containing(point: Point, bits: u32, latitude_max: f64) -> Self {
        let index = |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << bits)) as u32;
        Self { row: index(point.latitude, latitude_max), column: index(point.longitude, LONGITUDE_MAX), bits }
    }

    fn number(self) -> u64 {
        spread(self.row) | spread(self.column) << 1
    }

    fn span(self, index: u32, max: f64) -> Range<f64> {
        let edge = |index: f64| -max + index / f64::from(1 << self.bits) * (2.0 * max);
        edge(index.into())..edge(f64::from(index) + 1.0)
    }

    fn latitudes(self) -> Range<f64> {
        self.span(self.row, LATITUDE_MAX)
    }

    fn longitudes(self) -> Range<f64> {
        self.span(self.column, LONGITUDE_MAX)
    }

    /// A neighbour. The grid wraps around in both directions.
    fn moved(self, north: i32, east: i32) -> Self {
        let step = |index: u32, by: i32| {
            if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.bits) }
        };
        Self { row: step(self.row, north), column: step(self.column, east), ..self }
    }

    fn scores(self) -> Range<f64> {
        let shift = 2 * (FINEST_BITS - self.bits);
        (self.number() << shift) as f64..((self.number() + 1) << shift) as f64
    }
}

impl Point {
    pub fn score(self) -> f64 {
        Cell::containing(self, FINEST_BITS, LATITUDE_MAX).number() as f64
    }

    /// The middle of the cell that `score` numbers.
    pub fn from_score(score: f64) -> Self {
        let number = score_bits(score);
        let cell = Cell { row: gather(number), column: gather(number >> 1), bits: FINEST_BITS };
        let middle = |span: Range<f64>, max: f64| ((span.start + span.end) / 2.0).clamp(-max, max);
        Self {
            longitude: middle(cell.longitudes(), LONGITUDE_MAX),
            latitude: middle(cell.latitudes(), LATITUDE_MAX),
        }
    }

    /// The standard geohash, whose grid reaches the poles. Scores hold no eleventh character.
    pub fn geohash(self) -> [u8; 11] {
        let number = Cell::containing(self, FINEST_BITS, 90.0).number();
        let digit = |index: usize| if index < 10 { number >> (47 - 5 * index) & 31 } else { 0 };
        std::array::from_fn(|index| b"0123456789bcdefghjkmnpqrstuvwxyz"[digit(index) as usize])
    }

    fn meridian_meters(self, other: Self) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude * RADIANS_PER_DEGREE - self.latitude * RADIANS_PER_DEGREE).abs()
    }

    /// The haversine distance.
    pub fn distance_meters(self, other: Self) -> f64 {
        let across =
            ((other.longitude * RADIANS_PER_DEGREE - self.longitude * RADIANS_PER_DEGREE) / 2.0).sin();
        if across == 0.0 {
            return self.meridian_meters(other);
        }
        let (from, to) = (self.latitude * RADIANS_PER_DEGREE, other.latitude * RADIANS_PER_DEGREE);
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_METERS * haversine.min(1.0).sqrt().asin()
    }
}

/// A score as a cell number. ZADD can store any score, which converts as it does in C on x86.
fn score_bits(score: f64) -> u64 {
    match score {
        ..0.0 => score as i64 as u64,
        _ if score >= u64::MAX as f64 => 0,
        _ => score as u64,
    }
}

/// An area around a centre, in the request's unit.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Rectangle { width: f64, height: f64 },
}

/// Where to search.
#[derive(Clone, Copy)]
pub struct Area {
    pub centre: Point,
    pub shape: Shape,
    pub unit_meters: f64,
}

impl Area {
    /// The distance of `point` from the centre, if it lies within.
    pub fn distance_meters(&self, point: Point) -> Option<f64> {
        let distance_meters = self.centre.distance_meters(point);
        let is_within = match self.shape {
            Shape::Circle { radius } => distance_meters <= radius * self.unit_meters,
            Shape::Rectangle { width, height } => {
                point.meridian_meters(self.centre) <= height * self.unit_meters / 2.0
                    && point.distance_meters(Point { latitude: point.latitude, ..self.centre })
                        <= width * self.unit_meters / 2.0
            }
        };
        is_within.then_some(distance_meters)
    }

    /// The scores of up to nine cells that cover the area, in the order in which Redis visits them.
    pub fn score_ranges(&self) -> Vec<Range<f64>> {
        const NEIGHBOURS: [(i32, i32); 9] =
            [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)];
        let (half_width, half_height, reach) = match self.shape {
            Shape::Circle { radius } => (radius, radius, radius),
            Shape::Rectangle { width, height } => {
                (width / 2.0, height / 2.0, (width / 2.0).hypot(height / 2.0))
            }
        };
        let (longitudes, latitudes) =
            self.bounds(half_width * self.unit_meters, half_height * self.unit_meters);
        let mut middle =
            Cell::containing(self.centre, self.grid_bits(reach * self.unit_meters), LATITUDE_MAX);
        let overflows = middle.moved(1, 0).latitudes().end < latitudes.end
            || middle.moved(-1, 0).latitudes().start > latitudes.start
            || middle.moved(0, 1).longitudes().end < longitudes.end
            || middle.moved(0, -1).longitudes().start > longitudes.start;
        if overflows && middle.bits > 1 {
            middle = Cell::containing(self.centre, middle.bits - 1, LATITUDE_MAX);
        }
        let is_covered = |step: i32, own: Range<f64>, needed: &Range<f64>| {
            middle.bits > 1 && ((step < 0 && own.start < needed.start) || (step > 0 && own.end > needed.end))
        };
        let mut ranges = Vec::new();
        for (north, east) in NEIGHBOURS {
            let scores = middle.moved(north, east).scores();
            let is_needless = is_covered(north, middle.latitudes(), &latitudes)
                || is_covered(east, middle.longitudes(), &longitudes)
                || ranges.contains(&scores);
            ranges.extend((!is_needless).then_some(scores));
        }
        ranges
    }

    /// The longitudes and latitudes that the area reaches. It is widest on the side of the nearer pole.
    fn bounds(&self, half_width_meters: f64, half_height_meters: f64) -> (Range<f64>, Range<f64>) {
        let Point { longitude, latitude } = self.centre;
        let along = half_height_meters / EARTH_RADIUS_METERS / RADIANS_PER_DEGREE;
        let widest = (latitude.abs() + along) * RADIANS_PER_DEGREE;
        let across = half_width_meters / EARTH_RADIUS_METERS / widest.cos() / RADIANS_PER_DEGREE;
        (longitude - across..longitude + across, latitude - along..latitude + along)
    }

    /// The finest grid whose cells are, as a rule, wider than `reach_meters`.
    fn grid_bits(&self, reach_meters: f64) -> u32 {
        let doublings = std::iter::successors(Some(reach_meters), |reach| Some(reach * 2.0));
        let halvings = doublings.take(64).take_while(|&reach| reach < HALF_EQUATOR_METERS).count() as u32;
        let narrowing =
            [66.0, 80.0].into_iter().filter(|&limit| self.centre.latitude.abs() > limit).count() as u32;
        halvings.saturating_sub(1 + narrowing).clamp(1, FINEST_BITS)
    }
}
