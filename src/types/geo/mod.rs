//! Places on the earth. They are the members of a [sorted set](super::sorted_set), each with the number
//! of its smallest [`Cell`] as its score.
//!
//! The arithmetic is done in the order in which Redis does it, so that the last digits agree.

mod cell;
mod search;
#[cfg(test)]
mod tests;

use std::f64::consts::PI;

use self::cell::{Cell, MAX_DEPTH, MAX_LATITUDE, MAX_LONGITUDE};
pub use self::search::{Area, Found, Order, Search, Shape};

const EARTH_RADIUS_METERS: f64 = 6372797.560856;
const RADIANS_PER_DEGREE: f64 = PI / 180.0;
const GEOHASH_DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";

/// In degrees, and within the limits of the grid.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("invalid longitude,latitude pair {0:.6},{1:.6}")]
pub struct OffTheMap(f64, f64);

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Result<Point, OffTheMap> {
        let is_valid = longitude.abs() <= MAX_LONGITUDE && latitude.abs() <= MAX_LATITUDE;
        is_valid.then_some(Point { longitude, latitude }).ok_or(OffTheMap(longitude, latitude))
    }

    /// The middle of the cell that a score stands for. Any score gives some point.
    pub fn of_score(score: f64) -> Point {
        let cell = Cell::numbered(if score < 0.0 { score as i64 as u64 } else { score as u64 });
        let middle = |(low, high): (f64, f64), most: f64| ((low + high) / 2.0).clamp(-most, most);
        Point {
            longitude: middle(cell.longitudes(), MAX_LONGITUDE),
            latitude: middle(cell.latitudes(), MAX_LATITUDE),
        }
    }

    pub fn score(self) -> f64 {
        self.cell(MAX_DEPTH).number() as f64
    }

    /// The standard geohash, whose grid reaches the poles. Ten digits are known, and a 0 follows them.
    pub fn geohash(self) -> String {
        let number = Cell::around(self.longitude, self.latitude, 90.0, MAX_DEPTH).number();
        let digit =
            |place: u32| GEOHASH_DIGITS[(number >> (2 * MAX_DEPTH - 5 * place)) as usize % 32];
        (1..=10).map(digit).chain([b'0']).map(char::from).collect()
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Point) -> f64 {
        let half_sine = |from, to| ((radians(to) - radians(from)) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.meters_to_latitude(other.latitude);
        }
        let along = half_sine(self.latitude, other.latitude);
        let cosines = radians(self.latitude).cos() * radians(other.latitude).cos();
        let haversine = along * along + cosines * across * across;
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().min(1.0).asin()
    }

    fn meters_to_latitude(self, latitude: f64) -> f64 {
        EARTH_RADIUS_METERS * (radians(latitude) - radians(self.latitude)).abs()
    }

    fn cell(self, depth: u32) -> Cell {
        Cell::around(self.longitude, self.latitude, MAX_LATITUDE, depth)
    }
}

fn radians(degrees: f64) -> f64 {
    degrees * RADIANS_PER_DEGREE
}
