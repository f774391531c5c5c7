use super::*;
use crate::types::sorted_set::{self, Scored, SortedSet};
use crate::types::store::Store;

fn anywhere(random: &mut fastrand::Rng) -> Point {
    Point::new(random.f64() * 360.0 - 180.0, random.f64() * 140.0 - 70.0).unwrap()
}

fn world(places: usize, random: &mut fastrand::Rng) -> (Store, Vec<Scored>) {
    let all: Vec<_> =
        (0..places).map(|number| (number.to_string().into(), anywhere(random).score())).collect();
    let mut store = Store::new(200);
    store.on("g", |place| sorted_set::store(place, &all)).unwrap();
    (store, all)
}

fn circle(center: Point, radius: f64) -> Search {
    let area = Area { shape: Shape::Circle { radius }, unit_meters: 1000.0 };
    Search { center, area, order: Some(Order::NearestFirst), most: None, takes_any: false }
}

fn run(store: &mut Store, search: Search) -> Vec<Found> {
    store.on("g", |place| search.run(&mut SortedSet::open(place)?)).unwrap()
}

#[test]
fn a_point_has_the_score_and_the_geohash_that_redis_gives_it() {
    let [palermo, catania] = [(13.361389, 38.115556), (15.087269, 37.502669)]
        .map(|(longitude, latitude)| Point::new(longitude, latitude).unwrap().score());
    assert_eq!([palermo, catania], [3479099956230698.0, 3479447370796909.0]);
    let [palermo, catania] = [palermo, catania].map(Point::of_score);
    assert_eq!(palermo.geohash(), "sqc8b49rny0");
    assert_eq!(format!("{:.4}", palermo.meters_to(catania)), "166274.1516");
}

#[test]
fn a_search_finds_what_a_look_at_every_member_finds() {
    let random = &mut fastrand::Rng::with_seed(1);
    let (mut store, all) = world(1500, random);
    for _ in 0..150 {
        let (center, radius) = (anywhere(random), random.f64() * 1000.0);
        let meters = |(_, score): &Scored| center.meters_to(Point::of_score(*score));
        let mut near: Vec<_> = all.iter().filter(|it| meters(it) <= radius * 1000.0).collect();
        near.sort_by(|a, b| meters(a).total_cmp(&meters(b)));
        let found = run(&mut store, circle(center, radius));
        assert!(found.iter().map(|it| &it.member).eq(near.iter().map(|it| &it.0)), "{center:?}");
    }
}

#[test]
fn a_search_reads_only_the_pages_near_its_area() {
    let (mut store, all) = world(6000, &mut fastrand::Rng::with_seed(2));
    let center = Point::of_score(all[0].1);
    let any = Search { most: Some(3), takes_any: true, ..circle(center, 20000.0) };
    for search in [circle(center, 100.0), any] {
        assert!(!run(&mut store, search).is_empty());
        assert!(store.used < 40 && store.pages() > 1000, "{} of {}", store.used, store.pages());
        assert!(store.runs < 14, "{}", store.runs);
    }
}
