//! A grid over the map, halved both ways at each depth.
//!
//! A cell's number has the bits of its column and its row in turn. So the smallest cells within any cell
//! have consecutive numbers, and the members there are one range of scores.

use crate::types::sorted_set::{Edge, Span};

/// Its 52 bits fit in a score.
pub const MAX_DEPTH: u32 = 26;
pub const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator map ends.
pub const MAX_LATITUDE: f64 = 85.05112878;

/// A point on the map's eastern or northern edge is in a column or row beyond the last, as in Redis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

/// For each step of [`spread`], the places that bits may have before it; and then those after the last.
const MASKS: [u64; 6] = [
    0x0000_0000_ffff_ffff,
    0x0000_ffff_0000_ffff,
    0x00ff_00ff_00ff_00ff,
    0x0f0f_0f0f_0f0f_0f0f,
    0x3333_3333_3333_3333,
    0x5555_5555_5555_5555,
];

/// Moves each bit to twice its place.
fn spread(index: u32) -> u64 {
    (0..5).fold(index.into(), |bits, step| (bits | bits << (16 >> step)) & MASKS[step + 1])
}

/// The reverse, which ignores the odd places.
fn gather(number: u64) -> u32 {
    let step = |bits: u64, step: usize| (bits | bits >> (16 >> step)) & MASKS[step];
    (0..5).rev().fold(number & MASKS[5], step) as u32
}

impl Cell {
    /// The cell that has a point, in a grid that ends at `max_latitude`.
    pub fn around(longitude: f64, latitude: f64, max_latitude: f64, depth: u32) -> Cell {
        let index =
            |at: f64, most: f64| ((at + most) / (2.0 * most) * f64::from(1 << depth)) as u32;
        Cell { column: index(longitude, MAX_LONGITUDE), row: index(latitude, max_latitude), depth }
    }

    /// One of the smallest.
    pub fn numbered(number: u64) -> Cell {
        Cell { column: gather(number >> 1), row: gather(number), depth: MAX_DEPTH }
    }

    pub fn number(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The cell so many steps to the east and north. The grid wraps around both ways.
    pub fn moved(self, east: i32, north: i32) -> Cell {
        let moved = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.depth),
        };
        Cell { column: moved(self.column, east), row: moved(self.row, north), ..self }
    }

    /// Its western and eastern edges.
    pub fn longitudes(self) -> (f64, f64) {
        self.edges(self.column, MAX_LONGITUDE)
    }

    /// Its southern and northern edges.
    pub fn latitudes(self) -> (f64, f64) {
        self.edges(self.row, MAX_LATITUDE)
    }

    /// The scores of the members in it.
    pub fn span(self) -> Span {
        let edge = |number: u64| Edge::Before((number << (2 * (MAX_DEPTH - self.depth))) as f64);
        Span::Scores(edge(self.number()), edge(self.number() + 1))
    }

    fn edges(self, index: u32, most: f64) -> (f64, f64) {
        let edge = |index| -most + f64::from(index) / f64::from(1 << self.depth) * (2.0 * most);
        (edge(index), edge(index.wrapping_add(1)))
    }
}
