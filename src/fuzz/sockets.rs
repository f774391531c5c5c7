//! The parsers that face sockets.

use bytes::BytesMut;
use tokio_util::codec::Decoder as _;

use crate::bridge::{FrameDecoder, Wire};
use crate::config::{Limits, Size};
use crate::protocol::{Reply, Request};
use crate::resp::Decoder;
use crate::resp::remote::{RedisUrl, Remote};
use crate::transfer::follow::expiries::Expiries;
use crate::transfer::follow::link::Link;
use crate::transfer::follow::writes::{Reader, Step};

/// Any bytes give the same commands however they are cut, and no panic.
pub fn resp(bytes: &[u8]) {
    let (max_key, max_value, max_command) = (Size(8), Size(100), Size(300));
    let limits = Limits { max_key, max_value, max_command, max_arguments: 8, ..Limits::default() };
    let decode = |step: usize| {
        let (mut decoder, mut input, mut found) =
            (Decoder::new(limits), BytesMut::new(), Vec::new());
        for piece in bytes.chunks(step) {
            input.extend(piece);
            loop {
                match decoder.decode(&mut input, None) {
                    Ok(Some(decoded)) => found.push(Ok(decoded)),
                    Ok(None) => break,
                    Err(_) => return found.into_iter().chain([Err(())]).collect::<Vec<_>>(),
                }
            }
        }
        found
    };
    assert_eq!(decode(1), decode(usize::MAX));
}

/// Any body decodes without a panic, and what it decodes to survives being sent again.
pub fn bridge(body: &[u8]) {
    fn round_trip<T: Wire>(body: &[u8]) -> Option<Vec<u8>> {
        let mut input = BytesMut::from(&[&(body.len() as u32).to_be_bytes(), body].concat()[..]);
        let (frame, mut output) =
            (FrameDecoder::<T>::default().decode(&mut input).ok()??, Vec::new());
        frame.body.payload_bytes();
        frame.encode(&mut output).ok()?;
        Some(output.split_off(4))
    }
    for again in [round_trip::<Request>, round_trip::<Reply>] {
        if let Some(once) = again(body) {
            assert!(again(&once).is_none_or(|twice| twice == once));
        }
    }
}

/// What a Redis answers to an import: its URL, and then its replies.
pub fn replies(bytes: &[u8]) {
    let _ = RedisUrl::parse(&String::from_utf8_lossy(bytes), None).map(|url| url.to_string());
    let mut remote = Remote::over(tokio::io::join(bytes, tokio::io::sink()));
    super::block_on(async { while remote.reply(200).await.is_ok() {} });
}

/// What it sends to a replica: a handshake and a snapshot, or its writes.
pub fn replication(bytes: &[u8]) {
    let mut link = Link(Remote::over(tokio::io::join(bytes, tokio::io::sink())));
    super::block_on(async {
        link.attach(None).await.is_ok() && link.download(|_| {}).await.is_ok()
    });
    let (mut reader, mut expiries) = (Reader::new(0), Expiries::default());
    reader.input.extend(bytes);
    while let Ok(Some(step)) = reader.next(u64::MAX) {
        assert!(reader.offset <= bytes.len() as u64);
        if let Step::Writes(writes) = step {
            writes.iter().for_each(|write| _ = expiries.note(write));
        }
    }
}
