//! Frames on the wire: a 4-byte big-endian length, then the id and the body as msgpack values.

use std::io;
use std::marker::PhantomData;

use bytes::{Buf, BytesMut};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::codec::Decoder;

use crate::protocol::upkeep::Upkeep;
use crate::protocol::{Head, Key, Reply, Request, VALUE_CEILING_BYTES};

/// Frames are held to this until the handshake is over.
const MAX_HELLO_BYTES: usize = 4 << 10;
/// Independent of the configured limits, so that lowering them strands no stored value.
const MAX_FRAME_BYTES: usize = VALUE_CEILING_BYTES + (1 << 20);
const MAX_DEPTH: usize = 32;
const LENGTH_BYTES: usize = 4;
/// How much is read from a socket at once.
pub const READ_BYTES: usize = 64 << 10;
/// A larger frame gets a buffer of just its size. One that doubled as it filled would take up to
/// four times that, with the pieces that it leaves behind.
const LARGE_BYTES: usize = 16 * READ_BYTES;

/// A request, or the reply with the same id.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame<T> {
    pub id: u64,
    pub body: T,
}

/// What can be the body of a frame.
pub trait Wire: Serialize + DeserializeOwned + 'static {
    /// Stands in for a body that could not be decoded, as one from a later release.
    fn unreadable() -> Self;

    /// Whether structs travel as arrays rather than with their field names.
    fn is_compact(&self) -> bool;

    /// Roughly the heap memory that this holds.
    fn payload_bytes(&self) -> usize;
}

/// Charged for a control message, whose true size is not worth computing.
const CONTROL_BYTES: usize = 1 << 10;

impl Wire for Request {
    fn unreadable() -> Self {
        Request::Unreadable
    }

    fn is_compact(&self) -> bool {
        match self {
            Request::Upkeep(_, upkeep) => matches!(**upkeep, Upkeep::Store { .. }),
            _ => matches!(self, Request::Data(..) | Request::Steward(_)),
        }
    }

    fn payload_bytes(&self) -> usize {
        match self {
            Request::Data(_, op) => op.payload_bytes(),
            Request::Upkeep(_, upkeep) => CONTROL_BYTES + upkeep.payload_bytes(),
            Request::Steward(request) => CONTROL_BYTES + request.payload_bytes(),
            Request::Gateway(request) => CONTROL_BYTES + request.payload_bytes(),
            _ => CONTROL_BYTES,
        }
    }
}

impl Wire for Reply {
    fn unreadable() -> Self {
        Reply::Failed("its reply could not be decoded".into())
    }

    fn is_compact(&self) -> bool {
        matches!(
            self,
            Reply::Newer(_)
                | Reply::Record(_)
                | Reply::Head(_)
                | Reply::Page(_)
                | Reply::Promised(_)
                | Reply::Granted(_)
                | Reply::Steward(_)
                | Reply::Upkeep(_)
        )
    }

    fn payload_bytes(&self) -> usize {
        match self {
            Reply::Done | Reply::Newer(_) | Reply::Head(_) | Reply::Refused(_) => 0,
            Reply::Record(record) => record.value.len(),
            Reply::Promised(records) => records.iter().map(|record| record.value.len()).sum(),
            Reply::Granted(granted) => granted.value.len() + granted.accepted.value.len(),
            Reply::Steward(reply) => CONTROL_BYTES + reply.payload_bytes(),
            Reply::Ledger(ledger) => ledger.bytes(),
            Reply::Seats(seats) => seats.ledger.bytes(),
            Reply::Upkeep(outcome) => outcome.payload_bytes(),
            Reply::Gateway(reply) => CONTROL_BYTES + reply.payload_bytes(),
            Reply::Events(events) => events.len() * CONTROL_BYTES,
            Reply::Page(page) => page
                .entries
                .iter()
                .map(|(key, _)| size_of::<(Key, Head)>() + key.name().len())
                .sum(),
            _ => CONTROL_BYTES,
        }
    }
}

impl<T: Wire> Frame<T> {
    /// Appends the frame to `buffer`.
    pub fn encode(&self, buffer: &mut Vec<u8>) -> io::Result<()> {
        let (start, payload_bytes) = (buffer.len(), self.body.payload_bytes());
        if payload_bytes > LARGE_BYTES {
            buffer.reserve_exact(payload_bytes + READ_BYTES);
        }
        buffer.extend([0; LENGTH_BYTES]);
        rmp_serde::encode::write(buffer, &self.id).map_err(io::Error::other)?;
        if self.body.is_compact() {
            rmp_serde::encode::write(buffer, &self.body).map_err(io::Error::other)?;
        } else {
            rmp_serde::encode::write_named(buffer, &self.body).map_err(io::Error::other)?;
        }
        let length =
            u32::try_from(buffer.len() - start - LENGTH_BYTES).map_err(io::Error::other)?;
        buffer[start..start + LENGTH_BYTES].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }

    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.encode(&mut bytes).map(|()| bytes)
    }

    /// Reads one small frame, and nothing beyond it.
    pub async fn read_opening(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Frame<T>> {
        let length = stream.read_u32().await? as usize;
        check_length(length, MAX_HELLO_BYTES)?;
        let mut bytes = vec![0; length];
        stream.read_exact(&mut bytes).await?;
        Frame::decode(&bytes)
    }

    fn decode(bytes: &[u8]) -> io::Result<Frame<T>> {
        let mut input = rmp_serde::Deserializer::from_read_ref(bytes);
        input.set_max_depth(MAX_DEPTH);
        let id = u64::deserialize(&mut input).map_err(io::Error::other)?;
        Ok(Frame { id, body: T::deserialize(&mut input).unwrap_or_else(|_| T::unreadable()) })
    }
}

fn check_length(length: usize, limit: usize) -> io::Result<()> {
    match length <= limit {
        true => Ok(()),
        false => Err(io::Error::other(format!("a frame of {length} bytes is over {limit}"))),
    }
}

/// Cuts a byte stream into frames. Unlike tokio-util's length codec, it reserves no memory for a
/// length that is only claimed: a frame must first have shown itself to be large.
pub struct FrameDecoder<T> {
    limit_bytes: usize,
    body: PhantomData<T>,
}

impl<T> Default for FrameDecoder<T> {
    fn default() -> Self {
        FrameDecoder { limit_bytes: MAX_HELLO_BYTES, body: PhantomData }
    }
}

impl<T> FrameDecoder<T> {
    pub fn after_hello() -> Self {
        FrameDecoder { limit_bytes: MAX_FRAME_BYTES, body: PhantomData }
    }
}

impl<T: Wire> Decoder for FrameDecoder<T> {
    type Item = Frame<T>;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Frame<T>>> {
        let length = buffer.first_chunk().map_or(0, |&bytes| u32::from_be_bytes(bytes) as usize);
        check_length(length, self.limit_bytes)?;
        let end = LENGTH_BYTES + length;
        let Some(bytes) = buffer.get(LENGTH_BYTES..end) else {
            let rest = if buffer.len() > LARGE_BYTES { end - buffer.len() } else { 0 };
            buffer.reserve(rest + READ_BYTES / 2);
            return Ok(None);
        };
        let frame = Frame::decode(bytes)?;
        buffer.advance(end);
        if length > LARGE_BYTES {
            // Gives back the memory that the large frame took.
            *buffer = BytesMut::from(&buffer[..]);
        }
        self.limit_bytes = MAX_FRAME_BYTES;
        Ok(Some(frame))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{CallId, Format, Hello, Op, Record, Stamp};

    fn encoded<T: Wire>(body: T) -> Vec<u8> {
        Frame { id: 7, body }.to_bytes().unwrap()
    }

    fn write() -> Request {
        let call = Some(CallId(1, 2));
        Request::Data(
            Stamp::of(1),
            Op::Write { key: Key::of("k"), record: Record::of(9, "v"), call },
        )
    }

    fn decode<T: Wire>(bytes: &[u8]) -> io::Result<Option<Frame<T>>> {
        FrameDecoder::default().decode(&mut bytes.into())
    }

    fn framed(content: &[u8]) -> Vec<u8> {
        [&(content.len() as u32).to_be_bytes(), content].concat()
    }

    #[test]
    fn a_write_has_the_documented_bytes() {
        let body = b"\x07\x81\xa1d\x92\x94\x01\x00\x90\x00\x81\xa1w\x93\x92\x00\xc4\x01k\
                     \x94\x93\x09\x01\x00\x01\xc0\xc4\x01v\x92\x01\x02";
        assert_eq!(encoded(write()), framed(body));
    }

    #[test]
    fn a_frame_appears_only_once_it_is_whole() {
        let bytes = encoded(write());
        assert!((0..bytes.len()).all(|cut| decode::<Request>(&bytes[..cut]).unwrap().is_none()));
        assert_eq!(decode(&bytes).unwrap(), Some(Frame { id: 7, body: write() }));
    }

    #[test]
    fn a_claimed_length_reserves_nothing_and_is_limited() {
        let mut decoder = FrameDecoder::<Request>::default();
        let mut buffer = BytesMut::from(&encoded(Request::Ping)[..]);
        buffer.extend((100u32 << 20).to_be_bytes());
        assert!(decoder.decode(&mut buffer).unwrap().is_some());
        assert!(decoder.decode(&mut buffer).unwrap().is_none());
        assert!(buffer.capacity() <= READ_BYTES);
        assert!(decoder.decode(&mut [0xff; 4][..].into()).is_err());
        assert!(decode::<Request>(&5000u32.to_be_bytes()).is_err(), "before the handshake");
    }

    #[test]
    fn a_large_frame_takes_little_more_than_its_size_on_either_side() {
        let record = Record { value: vec![0; 8 << 20].into(), ..Record::of(9, "") };
        let write = Op::Write { key: Key::of("k"), record, call: Some(CallId(1, 2)) };
        let sent = encoded(Request::Data(Stamp::of(1), write));
        let (mut decoder, mut buffer) = (FrameDecoder::<Request>::after_hello(), BytesMut::new());
        for piece in sent[..sent.len() - 1].chunks(READ_BYTES / 2) {
            buffer.extend(piece);
            assert!(decoder.decode(&mut buffer).unwrap().is_none());
        }
        assert!(sent.capacity().max(buffer.capacity()) < 9 << 20);
    }

    #[test]
    fn a_later_release_may_add_requests_and_handshake_fields() {
        let later = |body: serde_json::Value| {
            let content = [vec![7], rmp_serde::to_vec(&body).unwrap()].concat();
            decode::<Request>(&framed(&content)).unwrap().unwrap().body
        };
        assert_eq!(later(serde_json::json!({"Teleport": [1, 2]})), Request::Unreadable);
        let hello = serde_json::json!({"Hello": {"oldest": 1, "newest": 1, "colour": ["red"]}});
        assert_eq!(later(hello), Request::Hello(Hello { newest: Format::V1, ..Hello::new(None) }));
    }

    #[test]
    fn mangled_frames_never_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        let samples = [encoded(write()), encoded(Reply::Hello(Hello::new(None)))];
        let mut unreadable = 0;
        for _ in 0..50_000 {
            let mut bytes = samples[random.usize(..samples.len())].clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(4..bytes.len());
                bytes[at] = random.u8(..);
            }
            let _ = decode::<Reply>(&bytes);
            unreadable += usize::from(matches!(
                decode(&bytes),
                Ok(Some(Frame { body: Request::Unreadable, .. }))
            ));
        }
        assert!(unreadable > 10_000);
        let deep = [&b"\x07\x81\xa5Hello\x81\xa1x"[..], &[0x91; 4000]].concat();
        assert_eq!(decode::<Request>(&framed(&deep)).unwrap().unwrap().body, Request::Unreadable);
    }
}
