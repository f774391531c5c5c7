//! What the targets in `fuzz/` check of the two decoders that face sockets.

use bytes::BytesMut;
use tokio_util::codec::Decoder as _;

use crate::bridge::{FrameDecoder, Wire};
use crate::config::{Limits, Size};
use crate::protocol::{Reply, Request};
use crate::resp::Decoder;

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

#[cfg(test)]
mod tests {
    #[test]
    fn the_checks_hold_for_mangled_samples() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut mangle = |sample: &[u8]| {
                let mut bytes = sample.to_vec();
                bytes[random.usize(..sample.len())] = random.u8(..);
                bytes
            };
            super::resp(&mangle(b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\nSET k \"v\"\r\n"));
            super::bridge(&mangle(
                b"\x07\x81\xa1d\x92\x94\x01\x00\x90\x00\x81\xa1v\x92\x00\xc4\x01k",
            ));
        }
    }
}
