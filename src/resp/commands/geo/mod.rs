//! Commands on places, which are the members of a sorted set.

mod search;

use super::sorted_sets::{adding, double};
use super::spec::{Spec, commands};
use super::{Arguments, Bound, Error, Operation};
use crate::resp::wire::Value;
use crate::types::geo::Point;
use crate::types::sorted_set::{Conditions, SortedSet};

pub static COMMANDS: &[Spec] = commands! {
    "geoadd"               -5 write    First         geo "Add places, or move them"                      (key geoadd)
    "geopos"               -2 readonly First         geo "Read the coordinates of places"                (key geopos)
    "geohash"              -2 readonly First         geo "Read the geohashes of places"                  (key geohash)
    "geodist"              -4 readonly First         geo "Measure the distance between two places"       (key geodist)
    "geosearch"            -7 readonly First         geo "Find the places in a circle or a box"          (with search::geosearch)
    "geosearchstore"       -8 write    FirstTwo      geo "Store the places in a circle or a box"         (with search::geosearchstore)
    "georadius"            -6 write    RadiusAndStore geo "Find or store the places around a point"       (with search::georadius)
    "georadius_ro"         -6 readonly First         geo "Find the places around a point"                (with search::georadius)
    "georadiusbymember"    -5 write    RadiusAndStore geo "Find or store the places around another"       (with search::georadiusbymember)
    "georadiusbymember_ro" -5 readonly First         geo "Find the places around another"                (with search::georadiusbymember)
};

const UNIT_METERS: [(&str, f64); 4] = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];

fn point(arguments: &mut Arguments) -> Result<Point, Error> {
    let point = Point::new(double(&arguments.word()?)?, double(&arguments.word()?)?);
    point.map_err(|error| Error::OfType(format!("ERR {error}")))
}

fn unit_meters(arguments: &mut Arguments) -> Result<f64, Error> {
    let unknown = Error::Argument("unsupported unit provided. please use M, KM, FT, MI");
    arguments.keyword(&UNIT_METERS).ok_or(unknown)
}

fn coordinates(point: Point) -> Value {
    let digits = |degrees: f64| {
        Value::Double(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').into())
    };
    Value::Array(vec![digits(point.longitude), digits(point.latitude)])
}

fn distance(length: f64) -> Value {
    Value::text(format!("{length:.4}"))
}

fn geoadd(arguments: &mut Arguments) -> Bound {
    let (mut conditions, mut counts_updates) = (Conditions::default(), false);
    let options = [
        ("nx", &mut conditions.only_new),
        ("xx", &mut conditions.only_existing),
        ("ch", &mut counts_updates),
    ];
    arguments.flags(options);
    let words = arguments.remaining().len();
    if words == 0 || !words.is_multiple_of(3) || (conditions.only_new && conditions.only_existing) {
        return Err(Error::Syntax);
    }
    let given = (0..words / 3).map(|_| {
        let score = point(arguments)?.score();
        Ok((arguments.word()?, score))
    });
    Ok(adding(given.collect::<Result<_, Error>>()?, conditions, counts_updates))
}

/// Replies with what `show` makes of the position of each member that is named.
fn positions(arguments: &mut Arguments, show: fn(Option<Point>) -> Value) -> Bound {
    let members = arguments.rest();
    Ok(Operation::read(move |place| {
        let scores = SortedSet::open(place)?.scores(&members)?.into_iter();
        Ok(Value::Array(scores.map(|score| show(score.map(Point::of_score))).collect()))
    }))
}

fn geopos(arguments: &mut Arguments) -> Bound {
    positions(arguments, |point| point.map_or(Value::NullArray, coordinates))
}

fn geohash(arguments: &mut Arguments) -> Bound {
    positions(arguments, |point| point.map_or(Value::Null, |point| Value::text(point.geohash())))
}

fn geodist(arguments: &mut Arguments) -> Bound {
    let members = [arguments.word()?, arguments.word()?];
    let unit = match arguments.remaining() {
        [] => 1.0,
        [_] => unit_meters(arguments)?,
        _ => return Err(Error::Syntax),
    };
    Ok(Operation::read(move |place| {
        let [Some(from), Some(to)] = SortedSet::open(place)?.scores(&members)?[..] else {
            return Ok(Value::Null);
        };
        Ok(distance(Point::of_score(from).meters_to(Point::of_score(to)) / unit))
    }))
}
