use std::collections::BTreeMap;

use bytes::Bytes;
use rdb::{RdbDecoder, RdbValue};

use super::*;
use crate::protocol::Kind;
use crate::transfer::Content;
use crate::transfer::build::Built;
use crate::types::{hash, members, sorted_set};

const OF_7_0: &[u8] = include_bytes!("../../../tests/fixtures/redis-7.0.rdb");
const OF_8_8: &[u8] = include_bytes!("../../../tests/fixtures/imports/redis-8.8/dump.rdb");
const OF_VALKEY: &[u8] = include_bytes!("../../../tests/fixtures/imports/valkey-9.1/dump.rdb");
const NOW_MS: u64 = 1000;

fn read_bytes(bytes: &[u8]) -> Result<(Vec<Item>, Report), DumpError> {
    let mut dump = Dump::open(bytes, bytes.len() as u64)?;
    let items = std::iter::from_fn(|| dump.next(NOW_MS).transpose()).collect::<Result<_, _>>()?;
    Ok((items, dump.report))
}

fn unchecked(body: &[u8]) -> Vec<u8> {
    [b"REDIS0012", body, &[0xff], &[0; 8]].concat()
}

/// The fields and values of a flat hash in their order, or the sorted words of a collection.
fn words(item: &Item) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let all = match &item.content {
        Content::Plain(entry) => {
            let parts = hash::pairs(entry.value.clone()).flat_map(<[Bytes; 2]>::from);
            return parts.map(|part| text(&part)).collect::<Vec<_>>().join(" ");
        }
        Content::Collection(all) => all,
    };
    let word = |item: (Bytes, Bytes)| match all.kind {
        Kind::List => text(&item.1),
        Kind::Set => text(&members::named(item).0),
        Kind::SortedSet => {
            sorted_set::scored(item).map(|it| format!("{} {}", text(&it.0), it.1)).unwrap()
        }
        _ => {
            hash::field_of(item).map(|it| format!("{} {}", text(&it.0), text(&it.1.value))).unwrap()
        }
    };
    let mut words: Vec<_> = all.items.items().map(Result::unwrap).map(word).collect();
    if all.kind != Kind::List {
        words.sort();
    }
    words.join(" ")
}

fn built(item: &Item) -> Option<Built> {
    let Content::Collection(collection) = &item.content else { return None };
    Some(Built::of(collection, NOW_MS).unwrap().expect("a valid collection"))
}

/// A key `h` of this type, whose value is the one string `packed`.
fn packed_hash(code: u8, packed: &[u8]) -> Vec<u8> {
    unchecked(&[&[code, 1, b'h', 0x80], &(packed.len() as u32).to_be_bytes()[..], packed].concat())
}

#[test]
fn a_damaged_dump_is_refused_and_without_a_checksum_still_causes_no_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for dump in [OF_7_0, OF_8_8, OF_VALKEY] {
        let (body, mut refused) = (dump.len() - 8, 0);
        assert!(read_bytes(dump).is_ok());
        assert!((0..dump.len()).all(|cut| read_bytes(&dump[..cut]).is_err()));
        for _ in 0..5000 {
            let mut bytes = dump.to_vec();
            bytes[random.usize(9..body)] ^= random.u8(1..);
            assert!(read_bytes(&bytes).is_err());
            bytes[body..].fill(0);
            match read_bytes(&bytes) {
                Ok((items, _)) => items.iter().for_each(|item| drop(built(item))),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 500, "{refused}");
    }
}

#[test]
fn a_length_that_is_only_claimed_takes_no_memory() {
    let huge = [&[0x81][..], &(1u64 << 60).to_be_bytes()].concat();
    let packed = [&[0xc3, 2][..], &huge, b"\0a"].concat();
    // A key, a value, a field's value and a packed hash; then notes, a function and a list's node.
    let places: [(&[u8], &[u8]); 8] = [
        (b"\0", b"\x01v"),
        (b"\0\x01k", b""),
        (b"\x04\x01h\x01\x01f", b""),
        (b"\x10\x01h", b""),
        (b"\xfa", b"\x01v"),
        (b"\xfa\x01n", b""),
        (b"\xf5", b""),
        (b"\x0e\x01l\x01", b""),
    ];
    let all = places.map(|(before, after)| [before, &packed, after].concat()).concat();
    let (items, report) = read_bytes(&unchecked(&all)).unwrap();
    assert_eq!((items.len(), report.left_out[TOO_LARGE].keys), (0, 5));
    // As a string's length, and as a count of fields or members.
    for (before, _) in
        places.into_iter().chain([(&b"\x04\x01h"[..], &b""[..]), (b"\x02\x01s", b"")])
    {
        let error = read_bytes(&unchecked(&[before, &huge].concat())).unwrap_err();
        assert!(matches!(error, DumpError::Damaged { .. }), "{error}");
    }
}

#[test]
fn fields_keep_their_expiries_and_a_hash_expires_with_its_last() {
    // Each is a field's time after 999 ms, or 0; and what is left at 1,000 ms.
    for (times, left, head) in [
        ([0, 1], "a v", None),
        ([0, 9], "a v b v", Some((Kind::HashTree, None))),
        ([5, 9], "a v b v", Some((Kind::ExpiringHash, Some(1008)))),
        ([1, 1], "", Some((Kind::HashTree, None))),
    ] {
        let fields = [&[2, times[0]][..], b"\x01a\x01v", &[times[1]], b"\x01b\x01v"].concat();
        let body = [&b"\x18\x01h"[..], &NOW_MS.to_le_bytes(), &fields].concat();
        let item = read_bytes(&unchecked(&body)).unwrap().0.remove(0);
        assert_eq!(
            (&*words(&item), built(&item).map(|it| (it.kind, it.expires_at_ms))),
            (left, head)
        );
    }
}

#[test]
fn encodings_that_only_old_servers_write_are_read() {
    let ziplist = b"\x10\0\0\0\0\0\0\0\0\x02\0\0\x01b\x03\xf8\xff";
    for (code, value, expected) in [
        (1, &b"\x03\x01b\xc0\x07\x01b"[..], "b 7 b"),
        (10, ziplist, "b 7"),
        (14, &[&[2][..], ziplist, ziplist].concat(), "b 7 b 7"),
        (12, ziplist, "b 7"),
        (3, b"\x03\x01a\x031.5\x01b\xfe\x01c\xff", "a 1.5 b inf c -inf"),
    ] {
        let items = read_bytes(&unchecked(&[&[code, 1, b'k'], value].concat())).unwrap().0;
        assert_eq!(words(&items[0]), expected, "{code}");
    }
    assert!(read_bytes(&unchecked(b"\x03\x01k\x01\x01a\xfd")).is_err());
}

#[test]
fn a_stream_of_redis_5_is_read_with_its_group() {
    let id = (5u128 << 64).to_be_bytes();
    let node = b"\0\0\0\0\0\0\x01\x01\0\x01\x01\x01\x81f\x02\0\x01\x02\x01\0\x01\0\x01\x81v\x02\x04\x01\xff";
    let entries = [&b"\x0f\x01s\x01\x10"[..], &id, &[node.len() as u8], node, &[1, 5, 0]].concat();
    let group =
        [&b"\x01\x01g\x05\0\x01"[..], &id, &[0; 8], b"\x01\x01\x01c", &[0; 8], &[1], &id].concat();
    let items = read_bytes(&unchecked(&[entries, group].concat())).unwrap().0;
    let tags: Vec<_> =
        built(&items[0]).unwrap().items.items().map(|item| item.unwrap().0[0]).collect();
    assert_eq!(tags, [0, 1, 2, 3, 4, 5]);
}

#[test]
fn a_listpack_element_of_16383_bytes_may_end_in_either_form_of_its_length() {
    let value = "v".repeat(16_378);
    for length in [&[0, 0xff, 0xff][..], &[0x7f, 0xff]] {
        let long = [&[0xf0][..], &16_378u32.to_le_bytes(), value.as_bytes(), length].concat();
        let packed = [&[0; 6][..], &long, b"\xdf\xff\x02\xff"].concat();
        assert!(
            words(&read_bytes(&packed_hash(16, &packed)).unwrap().0[0]) == format!("{value} -1")
        );
    }
}

#[test]
fn the_spare_bytes_of_a_zipmap_are_no_part_of_a_value() {
    let dump = packed_hash(9, b"\x02\x01a\x02\x01xy?\x01b\x01\x00z\xff");
    assert_eq!(words(&read_bytes(&dump).unwrap().0[0]), "a xy b z");
}

#[test]
fn old_encodings_are_read_as_the_rdb_crate_reads_them() {
    struct Everything;
    impl rdb::Filter for Everything {}
    let zipmap = b"\x02\x01a\x02\x00xy\x01b\x00\x00\xff";
    let ziplist = b"\0\0\0\0\0\0\0\0\x08\0\0\x01a\x03\xf8\x02\x40\x01b\x04\xfe\x80\x03\xc0\x00\x80\
        \x04\xf0\xff\xff\xfe\x05\xd0\0\0\0\x40\x06\xe0\0\0\0\0\0\0\0\x80\xff";
    for (dump, count) in
        [(OF_7_0, 10), (&packed_hash(9, zipmap), 1), (&packed_hash(13, ziplist), 1)]
    {
        let (mut expected, mut table) = (BTreeMap::new(), 0);
        for value in RdbDecoder::new(dump, Everything).unwrap() {
            match value.unwrap() {
                RdbValue::SelectDb(number) => table = number as u8,
                _ if usize::from(table) >= TABLES => {}
                RdbValue::String { key, value, expiry } => {
                    expected.insert((table, key), (Bytes::from(value), expiry));
                }
                RdbValue::Hash { key, values, expiry } => {
                    let value = hash::value(values.iter().flat_map(<[_; 2]>::from));
                    expected.insert((table, key), (value, expiry));
                }
                _ => {}
            }
        }
        let items = read_bytes(dump).unwrap().0.into_iter();
        let found = items.filter_map(|Item { table, key, content }| match content {
            Content::Plain(entry) => {
                Some(((table, key.to_vec()), (entry.value, entry.expires_at_ms)))
            }
            Content::Collection(_) => None,
        });
        assert_eq!(found.collect::<BTreeMap<_, _>>(), expected);
        assert_eq!(expected.len(), count);
    }
}
