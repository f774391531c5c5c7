//! `GEOSEARCH`, and the older commands that have their center and radius in fixed places.

use bytes::Bytes;

use super::{coordinates, distance, point, unit_meters};
use crate::resp::commands::joint::Joint;
use crate::resp::commands::sorted_sets::store;
use crate::resp::commands::{Arguments, Command, Error, KeyCommand, Operation, Parsed};
use crate::resp::wire::Value;
use crate::types::Place;
use crate::types::geo::{Area, Found, Order, Point, Search, Shape};
use crate::types::number::parse_double;
use crate::types::sorted_set::SortedSet;

const ORDERS: [(&str, Order); 2] = [("asc", Order::NearestFirst), ("desc", Order::FarthestFirst)];

#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    Radius { may_store: bool },
    Search,
}

enum Center {
    Point(Point),
    Member(Bytes),
}

/// As much of a command as has been read.
#[derive(Default)]
struct Query {
    center: Option<Center>,
    area: Option<Area>,
    order: Option<Order>,
    most: Option<usize>,
    takes_any: bool,
    with_distance: bool,
    with_score: bool,
    with_coordinates: bool,
    target: Option<Bytes>,
    stores_distance: bool,
    /// Redis reports it only after a key of the wrong type, or a center that is no member.
    mistake: Option<Error>,
}

fn length(arguments: &mut Arguments, complaint: &'static str) -> Result<f64, Error> {
    parse_double(&arguments.word()?).ok_or(Error::Argument(complaint))
}

fn circle(arguments: &mut Arguments) -> Result<Area, Error> {
    let radius = length(arguments, "need numeric radius")?;
    if radius < 0.0 {
        return Err(Error::Argument("radius cannot be negative"));
    }
    Ok(Area { shape: Shape::Circle { radius }, unit_meters: unit_meters(arguments)? })
}

fn rectangle(arguments: &mut Arguments) -> Result<Area, Error> {
    let width = length(arguments, "need numeric width")?;
    let height = length(arguments, "need numeric height")?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::Argument("height or width cannot be negative"));
    }
    Ok(Area { shape: Shape::Box { width, height }, unit_meters: unit_meters(arguments)? })
}

impl Query {
    fn read_options(&mut self, arguments: &mut Arguments, syntax: Syntax) -> Result<(), Error> {
        let may_store = syntax == Syntax::Radius { may_store: true };
        loop {
            let flags = [
                ("withdist", &mut self.with_distance),
                ("withhash", &mut self.with_score),
                ("withcoord", &mut self.with_coordinates),
                ("any", &mut self.takes_any),
            ];
            arguments.flags(flags);
            if let Some(order) = arguments.keyword(&ORDERS) {
                self.order = Some(order);
            } else if arguments.flag_before("count", 1) {
                let most = arguments.integer()?.try_into().ok().filter(|&most| most > 0);
                self.most = Some(most.ok_or(Error::Argument("COUNT must be > 0"))?);
            } else if may_store && arguments.flag_before("store", 1) {
                (self.target, self.stores_distance) = (arguments.optional(), false);
            } else if may_store && arguments.flag_before("storedist", 1) {
                (self.target, self.stores_distance) = (arguments.optional(), true);
            } else if syntax != Syntax::Search || !self.read_search_option(arguments)? {
                return arguments.end().and_then(|()| self.check(arguments.name, syntax));
            }
        }
    }

    /// Says whether the next option is one that only `GEOSEARCH` and `GEOSEARCHSTORE` have.
    fn read_search_option(&mut self, arguments: &mut Arguments) -> Result<bool, Error> {
        let shape = self.area.map(|area| area.shape);
        if self.target.is_some() && arguments.flag("storedist") {
            self.stores_distance = true;
        } else if !matches!(self.center, Some(Center::Point(_)))
            && arguments.flag_before("frommember", 1)
        {
            self.center = Some(Center::Member(arguments.word()?));
        } else if !matches!(self.center, Some(Center::Member(_)))
            && arguments.flag_before("fromlonlat", 2)
        {
            self.center = Some(Center::Point(point(arguments)?));
        } else if !matches!(shape, Some(Shape::Box { .. })) && arguments.flag_before("byradius", 2)
        {
            self.area = Some(circle(arguments)?);
        } else if !matches!(shape, Some(Shape::Circle { .. })) && arguments.flag_before("bybox", 3)
        {
            self.area = Some(rectangle(arguments)?);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn check(&self, name: &str, syntax: Syntax) -> Result<(), Error> {
        let needs =
            |what| format!("exactly one of {what} can be specified for {}", name.to_uppercase());
        let complaint = if self.target.is_some() && self.has_details() {
            let what = if syntax == Syntax::Search {
                "GEOSEARCHSTORE"
            } else {
                "STORE option in GEORADIUS"
            };
            format!("{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if self.center.is_none() {
            needs("FROMMEMBER or FROMLONLAT")
        } else if self.area.is_none() {
            needs("BYRADIUS and BYBOX")
        } else if self.takes_any && self.most.is_none() {
            "the ANY argument requires COUNT argument".into()
        } else {
            return Ok(());
        };
        Err(Error::OfType(format!("ERR {complaint}")))
    }

    fn has_details(&self) -> bool {
        self.with_distance || self.with_score || self.with_coordinates
    }

    fn run(&self, place: &mut Place<'_>) -> Result<Vec<Found>, Error> {
        let mut set = SortedSet::open(place)?;
        let center = match &self.center {
            Some(Center::Point(point)) => Some(*point),
            Some(Center::Member(member)) if !set.is_empty() => {
                let missing = Error::Argument("could not decode requested zset member");
                Some(Point::of_score(set.score(member)?.ok_or(missing)?))
            }
            _ => None,
        };
        self.mistake.clone().map_or(Ok(()), Err)?;
        let Some((center, area)) = center.zip(self.area) else { return Ok(Vec::new()) };
        let Query { order, most, takes_any, .. } = *self;
        Ok(Search { center, area, order, most, takes_any }.run(&mut set)?)
    }

    fn show(&self, found: Found) -> Value {
        let member = Value::Bulk(found.member);
        if !self.has_details() {
            return member;
        }
        let details = [
            Some(member),
            self.with_distance.then(|| distance(found.distance)),
            self.with_score.then_some(Value::Integer(found.score as i64)),
            self.with_coordinates.then(|| coordinates(Point::of_score(found.score))),
        ];
        Value::Array(details.into_iter().flatten().collect())
    }
}

/// The command on `key` whose arguments `read` puts in a query.
fn command(key: Bytes, read: impl FnOnce(&mut Query) -> Result<(), Error>) -> Parsed {
    let mut query = Query::default();
    query.mistake = read(&mut query).err();
    let Some(target) = query.target.clone() else {
        let operation = Operation::read(move |place| {
            Ok(Value::Array(query.run(place)?.into_iter().map(|it| query.show(it)).collect()))
        });
        return Ok(Command::Key(KeyCommand { key, operation }));
    };
    let joint = Joint::new(vec![key.clone(), target.clone()], move |keys| {
        let found = keys.with(&key, |place| query.run(place))?.into_iter();
        let scored =
            |it: Found| (it.member, if query.stores_distance { it.distance } else { it.score });
        store(keys, &target, &found.map(scored).collect::<Vec<_>>())
    });
    Ok(joint.into())
}

fn around(
    arguments: &mut Arguments,
    center: fn(&mut Arguments) -> Result<Center, Error>,
) -> Parsed {
    command(arguments.word()?, |query| {
        query.center = Some(center(arguments)?);
        query.area = Some(circle(arguments)?);
        let may_store = !arguments.name.ends_with("_ro");
        query.read_options(arguments, Syntax::Radius { may_store })
    })
}

pub fn georadius(arguments: &mut Arguments) -> Parsed {
    around(arguments, |arguments| point(arguments).map(Center::Point))
}

pub fn georadiusbymember(arguments: &mut Arguments) -> Parsed {
    around(arguments, |arguments| arguments.word().map(Center::Member))
}

pub fn geosearch(arguments: &mut Arguments) -> Parsed {
    command(arguments.word()?, |query| query.read_options(arguments, Syntax::Search))
}

pub fn geosearchstore(arguments: &mut Arguments) -> Parsed {
    let target = arguments.word()?;
    command(arguments.word()?, |query| {
        query.target = Some(target);
        query.read_options(arguments, Syntax::Search)
    })
}
