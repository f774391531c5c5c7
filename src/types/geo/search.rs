//! Finds the members in a circle or a box, by reading the cell of its center and up to 8 around that.
//!
//! The cells and their order are those that Redis takes, because an unsorted reply shows them.

use std::ops::ControlFlow;

use bytes::Bytes;

use super::cell::{Cell, MAX_DEPTH};
use super::{EARTH_RADIUS_METERS, Point, RADIANS_PER_DEGREE, radians};
use crate::types::Error;
use crate::types::sorted_set::{Scored, SortedSet};
use crate::types::tree::try_each;

/// Half the width of the Mercator map.
const HALF_MAP_METERS: f64 = 20037726.37;
/// Cells are narrow beyond each of these latitudes, so larger ones are taken.
const HIGH_LATITUDES: [f64; 2] = [66.0, 80.0];
/// Steps to the east and the north.
const NEIGHBOURS: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub shape: Shape,
    /// The unit of the shape's lengths and of the distances that are found.
    pub unit_meters: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Clone, Copy, Debug)]
pub struct Search {
    pub center: Point,
    pub area: Area,
    pub order: Option<Order>,
    /// Without an `order`, the nearest are taken, unless it `takes_any`.
    pub most: Option<usize>,
    /// It ends once it has found the `most`, and sorts only those.
    pub takes_any: bool,
}

#[derive(Debug)]
pub struct Found {
    pub member: Bytes,
    pub score: f64,
    pub distance: f64,
}

impl Search {
    pub fn run(&self, set: &mut SortedSet<'_>) -> Result<Vec<Found>, Error> {
        let ranks = try_each(self.cells().into_iter().map(|cell| set.ranks(&cell.span())))?;
        let (most, mut found) = (self.most.unwrap_or(usize::MAX), Vec::new());
        if self.takes_any {
            for ranks in ranks {
                set.walk(ranks, |scored| {
                    found.extend(self.check(scored));
                    if found.len() < most {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                })?;
                if found.len() >= most {
                    break;
                }
            }
        } else {
            let near = try_each(ranks.into_iter().map(|ranks| set.range(ranks)))?;
            found.extend(near.into_iter().flatten().filter_map(|scored| self.check(scored)));
        }
        let implied = (self.most.is_some() && !self.takes_any).then_some(Order::NearestFirst);
        match self.order.or(implied) {
            Some(Order::NearestFirst) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(Order::FarthestFirst) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        found.truncate(most);
        Ok(found)
    }

    /// `None` for a member outside the area.
    fn check(&self, (member, score): Scored) -> Option<Found> {
        let (point, unit) = (Point::of_score(score), self.area.unit_meters);
        let meters = self.center.meters_to(point);
        let is_inside = match self.area.shape {
            Shape::Circle { radius } => meters <= radius * unit,
            Shape::Box { width, height } => {
                let abreast = Point { longitude: self.center.longitude, ..point };
                point.meters_to_latitude(self.center.latitude) <= height * unit / 2.0
                    && point.meters_to(abreast) <= width * unit / 2.0
            }
        };
        is_inside.then(|| Found { member, score, distance: meters / unit })
    }

    fn cells(&self) -> Vec<Cell> {
        let Point { longitude, latitude } = self.center;
        let (half_width, half_height, reach) = match self.area.shape {
            Shape::Circle { radius } => (radius, radius, radius),
            Shape::Box { width, height } => {
                let (across, along) = (width / 2.0, height / 2.0);
                (across, along, (across * across + along * along).sqrt())
            }
        };
        let angle = |length: f64| length * self.area.unit_meters / EARTH_RADIUS_METERS;
        let along = angle(half_height) / RADIANS_PER_DEGREE;
        let (south, north) = (latitude - along, latitude + along);
        // The area spans the most degrees on the side of the nearer pole.
        let poleward = if latitude < 0.0 { south } else { north };
        let across = angle(half_width) / radians(poleward).cos() / RADIANS_PER_DEGREE;
        let (west, east) = (longitude - across, longitude + across);

        let mut depth = depth_for(reach * self.area.unit_meters, latitude);
        let own = self.center.cell(depth);
        let falls_short = own.moved(0, 1).latitudes().1 < north
            || own.moved(0, -1).latitudes().0 > south
            || own.moved(1, 0).longitudes().1 < east
            || own.moved(-1, 0).longitudes().0 > west;
        depth -= u32::from(falls_short && depth > 1);

        let (own, mut cells) = (self.center.cell(depth), Vec::new());
        let is_needless = |step: i32, (low, high): (f64, f64), (least, most)| {
            depth > 1 && ((step < 0 && low < least) || (step > 0 && high > most))
        };
        for (eastward, northward) in NEIGHBOURS {
            let cell = own.moved(eastward, northward);
            if !is_needless(eastward, own.longitudes(), (west, east))
                && !is_needless(northward, own.latitudes(), (south, north))
                && !cells.contains(&cell)
            {
                cells.push(cell);
            }
        }
        cells
    }
}

/// A depth whose cells are about as large as an area that reaches so many `meters` from its center.
fn depth_for(meters: f64, latitude: f64) -> u32 {
    if meters == 0.0 {
        return MAX_DEPTH;
    }
    let doubled = std::iter::successors(Some(meters), |meters| Some(meters * 2.0));
    let doublings = doubled.take_while(|&meters| meters < HALF_MAP_METERS).count();
    let coarser = HIGH_LATITUDES.iter().filter(|&&high| latitude.abs() > high).count();
    (doublings.saturating_sub(1 + coarser) as u32).clamp(1, MAX_DEPTH)
}
