//! What a comparison with Redis does not reach: waiting, and our own limits.

use bytes::Bytes;

use crate::resp::commands::{Command, Error, offline, parse};
use crate::resp::wire::Value;
use crate::types::store::Store;

fn words(line: &str) -> Vec<Bytes> {
    line.split(' ').map(|word| word.to_owned().into()).collect()
}

fn command(line: &str, seed: u64) -> Result<Command, Error> {
    parse(words(line), seed)?.command
}

/// The reply, and the words to wait with.
fn run(store: &mut Store, line: &str, is_waiting: bool) -> (Value, Option<Vec<Bytes>>) {
    offline::run_command(store, words(line), is_waiting).unwrap()
}

fn store_after(lines: &str) -> Store {
    let mut store = Store::new(1 << 20);
    lines.split('|').for_each(|line| drop(run(&mut store, line, false)));
    store
}

#[test]
fn a_read_from_the_end_waits_with_the_ids_that_it_found() {
    let store = &mut store_after("XADD a 3-1 f v");
    let waits_as = "xread BLOCK 0 STREAMS a b a 3-1 0-0 7-0";
    let first = run(store, "XREAD BLOCK 0 STREAMS a b a $ $ 7", false);
    assert_eq!(first, (Value::NullArray, Some(words(waits_as))));
    run(store, "SET b text", false);
    assert_eq!(run(store, waits_as, true), (Value::NullArray, None));
    run(store, "XADD a 4 f v", false);
    assert_eq!(run(store, waits_as, true), run(store, "XREAD STREAMS a +", false));
    assert!(matches!(run(store, waits_as, true).0, Value::Keyed(_)));
}

#[test]
fn a_waiting_consumer_changes_nothing_and_learns_what_has_gone() {
    let store = &mut store_after("XADD a 1 f v|XGROUP CREATE a g $");
    let read = "XREADGROUP GROUP g c BLOCK 0 STREAMS a >";
    assert_eq!((run(store, read, true).0, store.changed), (Value::NullArray, 0));
    for (change, error) in [
        (
            "XGROUP DESTROY a g",
            "NOGROUP the consumer group this client was blocked on no longer exists",
        ),
        ("DEL a", "UNBLOCKED the stream key no longer exists"),
        ("SET a text", "UNBLOCKED the stream key no longer exists"),
    ] {
        run(store, change, false);
        assert_eq!(run(store, read, true).0, Value::Error(error.into()));
    }
}

#[test]
fn only_commands_that_find_the_same_share_a_class() {
    let class = |line: &str, seed| match command(line, seed) {
        Ok(Command::Joint(joint)) => joint.block.map(|block| block.class),
        _ => panic!("{line} is no joint"),
    };
    let of_group = |names| class(&format!("XREADGROUP GROUP {names} BLOCK 0 STREAMS a >"), 0);
    let after = |id, seed| class(&format!("XREAD BLOCK 0 STREAMS a {id}"), seed);
    assert_eq!(of_group("g c"), of_group("g d"));
    assert_ne!(of_group("g c"), of_group("h c"));
    assert_eq!(after("1", 1), after("1", 2));
    assert_ne!(after("1", 1), after("2", 1));
    assert_ne!(after("$", 1), after("$", 2));
    assert_eq!(class("XREAD STREAMS a 1", 0), None);
}

#[test]
fn our_limits_and_later_options_are_refused_as_unsupported() {
    for line in [
        format!("XGROUP CREATE a {} 0", "g".repeat(1025)),
        format!("XCLAIM a g c 0{}", " 1-1".repeat(17)),
        format!("XREAD STREAMS{}{}", " a".repeat(17), " 0".repeat(17)),
        "XADD a ACKED * f v".into(),
        "XREADGROUP GROUP g c CLAIM 5 STREAMS a >".into(),
    ] {
        assert!(parse(words(&line), 0).is_err_and(|error| error.is_unsupported()), "{line}");
    }
}
