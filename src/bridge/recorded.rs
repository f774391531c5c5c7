//! Frames that a build of protocol version 1 has sent, which every later build must read.

use bytes::BytesMut;
use rmpv::Value;
use tokio_util::codec::Decoder;

use super::{FrameDecoder, Wire};
use crate::protocol::{Format, Reply, Request};

fn body(frame: &[u8]) -> Value {
    let mut rest = &frame[4..];
    rmpv::decode::read_value(&mut rest).and_then(|_id| rmpv::decode::read_value(&mut rest)).unwrap()
}

/// Whether `now` says all that `then` did. Only named fields may have been added.
fn covers(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Map(now), Value::Map(then)) => then
            .iter()
            .all(|(name, then)| now.iter().any(|(other, now)| other == name && covers(now, then))),
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| covers(now, then))
        }
        _ => now == then,
    }
}

/// How many of the frames mean to this build what they meant then, and those that do not.
fn replay<T: Wire>(recorded: &[u8]) -> (usize, Vec<String>) {
    let (mut input, mut same, mut changed) = (BytesMut::from(recorded), 0, Vec::new());
    while !input.is_empty() {
        let then = body(&input);
        let frame = FrameDecoder::<T>::after_hello().decode(&mut input).unwrap().unwrap();
        match covers(&body(&frame.to_bytes().unwrap()), &then) {
            true => same += 1,
            false => changed.push(then.to_string()),
        }
    }
    (same, changed)
}

const REQUESTS: &[u8] = include_bytes!("../../tests/fixtures/v1/requests");
const REPLIES: &[u8] = include_bytes!("../../tests/fixtures/v1/replies");

#[test]
fn frames_of_version_1_are_read_and_would_be_sent_alike() {
    for (same, changed) in [replay::<Request>(REQUESTS), replay::<Reply>(REPLIES)] {
        assert!(same > 20 && changed.is_empty(), "{changed:#?}");
    }
}

#[test]
fn a_renamed_field_is_noticed_even_if_it_has_a_default() {
    let mut renamed = REPLIES.to_vec();
    let at = renamed.windows(11).position(|bytes| bytes == b"quarantined").unwrap();
    renamed[at] = b'Q';
    assert_eq!(replay::<Reply>(&renamed).1.len(), 1);
}

/// A ledger's digest covers its whole encoding, so no field may be added, however harmless.
#[test]
fn a_ledger_for_a_caller_of_version_1_has_just_the_recorded_fields() {
    let (mut input, mut ledgers) = (BytesMut::from(REPLIES), 0);
    while !input.is_empty() {
        let then = body(&input);
        let mut frame = FrameDecoder::<Reply>::after_hello().decode(&mut input).unwrap().unwrap();
        let Reply::Ledger(ledger) = &mut frame.body else { continue };
        ledger.format = Format::NEWEST;
        assert_ne!(body(&frame.to_bytes().unwrap()), then);
        frame.body = frame.body.for_format(Format::V1);
        assert_eq!(body(&frame.to_bytes().unwrap()), then);
        ledgers += 1;
    }
    assert!(ledgers > 0);
}
