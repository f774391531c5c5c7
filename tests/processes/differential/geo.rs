//! Random commands on places.
//!
//! Redis leaves the order of equal distances open, so no two members are given the same position.

use super::family::{Family, one_of};

pub const FAMILY: Family = Family {
    shapes: "GEOADD $key $places|GEOADD $key $many|GEOADD $key $many|GEOADD $key $flags $places\
        |GEOADD $key $landmark|GEOPOS $key $member $member|GEOHASH $key $member $member|GEOPOS $key\
        |GEODIST $key $member $member|GEODIST $key $member $member $unit $rarely\
        |GEOSEARCH $key $from $by $options|GEOSEARCH $key $by $options $from $options\
        |GEOSEARCH $key $from $by $details $options|GEOSEARCH $key $options $either $either $options\
        |GEOSEARCHSTORE $key $key $from $by $options|GEOSEARCHSTORE far $key $from $by $options STOREDIST\
        |GEORADIUS $key $point $length $unit $details $options|GEORADIUS_RO $key $point $length $unit $options\
        |GEORADIUS $key $point $length $unit $options $store|GEORADIUS_RO $key $point 500 km $store\
        |GEORADIUSBYMEMBER $key $member $size km $details $options\
        |GEORADIUSBYMEMBER $key $member $size mi $options $store\
        |GEORADIUSBYMEMBER_RO $key $member $size m $details $options\
        |GEOADD town $crowd|GEOSEARCH town FROMMEMBER $name BYRADIUS $walk km $options\
        |GEOSEARCH town FROMMEMBER $name BYBOX $walk $walk km|GEORADIUSBYMEMBER town $name $walk mi\
        |GEOPOS far $member|GEOHASH far $member|ZRANGE far 0 -1 WITHSCORES|ZREM $key $member|$generic|PERSIST $key",
    words,
    tidy: |_, reply| reply,
    checks: "ZRANGE a 0 -1 WITHSCORES|ZRANGE b 0 -1 WITHSCORES|ZRANGE far 0 -1 WITHSCORES",
};

/// Points lie around these: a town, the date line, the poles, and where both signs change.
const HUBS: [(f64, f64); 6] =
    [(13.4, 38.1), (179.9, -20.0), (-179.9, -20.0), (-70.0, 84.0), (100.0, -70.0), (0.0, 0.0)];

fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let is_odd = random.u8(..25) == 0;
    let shape = match name {
        "key" => one_of("a|a|b", random),
        "member" if is_odd => one_of("east|west|north|south|zero|none", random),
        "member" | "name" => format!("m{}", random.u32(..300)),
        "point" if is_odd => one_of("181 0|0 85.06|x 1|1 nan|inf 0|180 0|-180 85.05112878", random),
        "point" | "valid" => {
            let (longitude, latitude) = random.choice(HUBS).unwrap();
            let spread = random.choice([0.05, 1.0, 20.0, 170.0]).unwrap();
            let mut near = |hub: f64, most: f64| loop {
                let degrees = hub + (random.f64() * 2.0 - 1.0) * spread;
                if degrees.abs() < most {
                    break degrees;
                }
            };
            format!("{} {}", near(longitude, 180.0), near(latitude, 85.0))
        }
        "landmark" => one_of(
            "180 10 east|-180 -30 west|20 85.05112878 north|-50 -85.05112878 south|0 0 zero\
            |181 0 none|0 -86 none|x 0 none",
            random,
        ),
        "places" => "$valid $name ".repeat(random.usize(1..4)),
        "many" => "$valid $name ".repeat(random.usize(1..200)),
        // So dense that all cells of a search have members, and their order shows.
        "crowd" => "$street $name ".repeat(50),
        "street" => format!("{} {}", 13.0 + random.f64(), 38.0 + random.f64()),
        "walk" => (random.f64() * 60.0).to_string(),
        "flags" => one_of("NX|XX|CH|xx ch|CH NX|NX XX|GT", random),
        "unit" if is_odd => "yd".into(),
        "unit" => one_of("m|km|km|KM|mi|ft", random),
        "length" if is_odd => one_of("-1|x|inf|1e-300", random),
        "length" | "size" if random.u8(..20) == 0 => "0".into(),
        "length" | "size" => 10f64.powf(random.f64() * 5.0).to_string(),
        "from" => one_of("FROMMEMBER $member|FROMLONLAT $point", random),
        "by" => one_of("BYRADIUS $length $unit|BYBOX $length $length $unit", random),
        "either" => one_of("FROMLONLAT $point|$by", random),
        "options" if is_odd => one_of("ANY|COUNT 0|COUNT x|WITHDIST|other|ASC DESC", random),
        "options" => one_of("||ASC|DESC|COUNT 3|COUNT 5 DESC|COUNT 4 ANY|any count 70 asc", random),
        "details" => one_of("WITHDIST|WITHHASH|WITHCOORD|WITHCOORD WITHDIST WITHHASH", random),
        "store" => one_of("STORE $key|STOREDIST far|STORE a STOREDIST far", random),
        "rarely" if is_odd => "other".into(),
        "rarely" => String::new(),
        "generic" => one_of("SET b text|DEL b|DEL $key|EXPIRE $key 100000|TYPE $key", random),
        _ => panic!("no words for {name}"),
    };
    let expand = |word: &str| match word.strip_prefix('$') {
        Some(name) => words(name, random),
        None => vec![word.into()],
    };
    shape.split_whitespace().flat_map(expand).collect()
}
