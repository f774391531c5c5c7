//! Cuts a client's bytes into commands, within limits.
//!
//! A command over a limit is refused as soon as its header shows that. The rest of it is skipped,
//! so the client gets to read the error and the connection stays usable.

use bytes::{Buf, Bytes, BytesMut};

use super::inline;
use crate::config::{Limits, Size};
pub use crate::types::number::parse_integer;

const MAX_INLINE_BYTES: usize = 64 << 10;
const MAX_HEADER_BYTES: usize = 32;
/// Past these a claim is taken for garbage, as Redis does.
const CREDIBLE_BULK_BYTES: i64 = 512 << 20;
const CREDIBLE_ARGUMENTS: i64 = i32::MAX as i64;
/// Command names and options must pass however low the limits are.
const LEAST_ARGUMENT_BYTES: usize = 1 << 10;
/// Larger arguments take their part of the buffer with them rather than being copied.
const COPY_BYTES: usize = 64 << 10;
/// All that a command may have before the password has been given.
const MAX_ARGUMENTS_BEFORE_LOGIN: usize = 10;
const MAX_BYTES_BEFORE_LOGIN: usize = 16 << 10;
const ARGUMENT_OVERHEAD_BYTES: usize = size_of::<Bytes>();
/// What an argument may come to take beside its bytes, if it is a key that its command works on.
const WORKING_BYTES: usize = 384;

#[derive(Debug, PartialEq)]
pub enum Decoded {
    /// Never empty.
    Command(Vec<Bytes>),
    /// The rest of the command is being skipped.
    Refused(Refusal),
    /// The command goes no further until it is given this much room, or is skipped.
    NeedsRoom(usize),
}

/// Why a command is not read. The text is the error reply.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error(
        "UNSUPPORTED the command has {count} arguments and the limit is {limit}; split it or raise limits.max_arguments"
    )]
    Arguments { count: usize, limit: usize },
    #[error(
        "UNSUPPORTED an argument has {bytes} bytes and the limit is {limit}; use a smaller value or raise limits.max_value"
    )]
    Argument { bytes: usize, limit: Size },
    #[error(
        "UNSUPPORTED the command is over the limit of {0}; split it or raise limits.max_command"
    )]
    Command(Size),
    #[error(
        "UNSUPPORTED the command needs over {0} of memory; split it or raise limits.max_buffered"
    )]
    Memory(Size),
    #[error(
        "UNAVAILABLE overloaded: clients' buffers are over limits.max_buffered; try again, or raise it"
    )]
    ShortOfMemory,
}

/// Why the stream makes no sense from here on.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid {0} length")]
    InvalidLength(&'static str),
    #[error("unauthenticated {0} length")]
    LongBeforeLogin(&'static str),
    #[error("expected '{}', got '{}'", char::from(*.expected), .got.escape_ascii())]
    Unexpected { expected: u8, got: u8 },
    #[error("an argument is longer than its stated length")]
    Overlong,
    #[error("too big inline request")]
    LongLine,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
}

/// The size of a command.
#[derive(Clone, Copy)]
pub struct Footprint {
    /// As `limits.max_command` counts it.
    pub bytes: usize,
    /// The memory that it may take while it runs, beside its reply.
    pub memory: usize,
}

impl Footprint {
    pub fn of(words: &[Bytes]) -> Footprint {
        let bytes = words.iter().map(|word| word.len() + ARGUMENT_OVERHEAD_BYTES).sum();
        Footprint { bytes, memory: bytes + words.len() * WORKING_BYTES }
    }
}

pub struct Decoder {
    limits: Limits,
    arguments: Vec<Bytes>,
    /// What `arguments` holds.
    bytes: usize,
    /// Arguments whose header has yet to be read.
    awaited: usize,
    /// What is left of the argument whose header has been read, with its line end.
    bulk: Option<usize>,
    skipping: bool,
    /// The client has yet to give the password, so what is over a limit ends the connection.
    pub before_login: bool,
}

impl Decoder {
    pub fn new(limits: Limits) -> Decoder {
        Decoder {
            limits,
            arguments: Vec::new(),
            bytes: 0,
            awaited: 0,
            bulk: None,
            skipping: false,
            before_login: false,
        }
    }

    /// The memory that a partly read command holds.
    pub fn held_bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_between_commands(&self) -> bool {
        self.arguments.is_empty() && self.awaited == 0 && self.bulk.is_none()
    }

    /// The length of the argument that is arriving, with its line end; 0 if none is wanted.
    pub fn argument_bytes(&self) -> usize {
        self.bulk.filter(|_| !self.skipping).unwrap_or(0)
    }

    /// Drops the command that is arriving, with all of it that is yet to come.
    pub fn skip(&mut self) {
        (self.arguments, self.bytes, self.skipping) = (Vec::new(), 0, true);
    }

    /// The next command, for which there is so much `room`, as a [`Footprint`] counts memory.
    pub fn decode(
        &mut self,
        input: &mut BytesMut,
        room: Option<usize>,
    ) -> Result<Option<Decoded>, ProtocolError> {
        loop {
            if self.before_login {
                self.check_before_login()?;
            }
            if let Some(left) = self.bulk {
                if let Some(refusal) = self.check_bulk(left) {
                    return Ok(Some(self.refuse(refusal)));
                } else if let Some(needed) = self.lacks_room(room) {
                    return Ok(Some(needed));
                } else if !self.read_bulk(input, left)? {
                    return Ok(None);
                }
            } else if self.awaited > 0 {
                let Some(length) = header(input, b'$', "bulk")? else { return Ok(None) };
                if !(0..=CREDIBLE_BULK_BYTES).contains(&length) {
                    return Err(ProtocolError::InvalidLength("bulk"));
                }
                (self.awaited, self.bulk) = (self.awaited - 1, Some(length as usize + 2));
            } else if !self.arguments.is_empty() {
                if let Some(needed) = self.lacks_room(room) {
                    return Ok(Some(needed));
                }
                self.bytes = 0;
                return Ok(Some(Decoded::Command(std::mem::take(&mut self.arguments))));
            } else {
                self.skipping = false;
                let count = match input.first() {
                    None => None,
                    Some(b'*') => self.read_count(input)?,
                    Some(_) => self.read_inline(input)?,
                };
                let limit = self.limits.max_arguments;
                match count {
                    None => return Ok(None),
                    Some(count) if count <= limit => {}
                    Some(count) => {
                        return Ok(Some(self.refuse(Refusal::Arguments { count, limit })));
                    }
                }
            }
        }
    }

    fn check_before_login(&self) -> Result<(), ProtocolError> {
        let what = match (self.awaited + self.arguments.len(), self.bytes + self.bulk.unwrap_or(0))
        {
            (arguments, _) if arguments > MAX_ARGUMENTS_BEFORE_LOGIN => "multibulk",
            (_, bytes) if bytes > MAX_BYTES_BEFORE_LOGIN => "bulk",
            _ if self.skipping => "command",
            _ => return Ok(()),
        };
        Err(ProtocolError::LongBeforeLogin(what))
    }

    fn read_count(&mut self, input: &mut BytesMut) -> Result<Option<usize>, ProtocolError> {
        let Some(count) = header(input, b'*', "multibulk")? else { return Ok(None) };
        if count > CREDIBLE_ARGUMENTS {
            return Err(ProtocolError::InvalidLength("multibulk"));
        }
        self.awaited = count.max(0) as usize;
        Ok(Some(self.awaited))
    }

    fn read_inline(&mut self, input: &mut BytesMut) -> Result<Option<usize>, ProtocolError> {
        let limit = if self.before_login { MAX_BYTES_BEFORE_LOGIN } else { MAX_INLINE_BYTES };
        let Some(end) = input.iter().take(limit).position(|&byte| byte == b'\n') else {
            let too_long = input.len() >= limit;
            return if too_long { Err(ProtocolError::LongLine) } else { Ok(None) };
        };
        let words = inline::split(&input[..end]);
        self.arguments = words.ok_or(ProtocolError::UnbalancedQuotes)?;
        self.bytes = Footprint::of(&self.arguments).bytes;
        input.advance(end + 1);
        Ok(Some(self.arguments.len()))
    }

    fn lacks_room(&self, room: Option<usize>) -> Option<Decoded> {
        let to_come = self.awaited + usize::from(self.bulk.is_some());
        let needed = self.bytes
            + self.bulk.unwrap_or(0)
            + to_come * ARGUMENT_OVERHEAD_BYTES
            + (self.arguments.len() + to_come) * WORKING_BYTES;
        (!self.skipping && needed > room?).then_some(Decoded::NeedsRoom(needed))
    }

    fn check_bulk(&self, left: usize) -> Option<Refusal> {
        if self.skipping {
            return None;
        }
        let Limits { max_key, max_value, max_command, .. } = self.limits;
        let (length, total) = (left - 2, self.bytes + left - 2);
        if length > max_value.max(max_key).0.max(LEAST_ARGUMENT_BYTES) {
            Some(Refusal::Argument { bytes: length, limit: max_value })
        } else {
            (Size(total) > max_command).then_some(Refusal::Command(max_command))
        }
    }

    /// Whether the argument is complete.
    fn read_bulk(&mut self, input: &mut BytesMut, left: usize) -> Result<bool, ProtocolError> {
        if self.skipping {
            let skipped = left.min(input.len());
            input.advance(skipped);
            self.bulk = Some(left - skipped).filter(|&left| left > 0);
            return Ok(self.bulk.is_none());
        }
        let Some(bulk) = input.get(..left) else { return Ok(false) };
        let Some(argument) = bulk.strip_suffix(b"\r\n") else {
            return Err(ProtocolError::Overlong);
        };
        self.bytes += argument.len() + ARGUMENT_OVERHEAD_BYTES;
        if argument.len() < COPY_BYTES {
            self.arguments.push(Bytes::copy_from_slice(argument));
            input.advance(left);
        } else {
            self.arguments.push(input.split_to(left).freeze().slice(..left - 2));
            *input = BytesMut::from(&input[..]);
        }
        self.bulk = None;
        Ok(true)
    }

    fn refuse(&mut self, refusal: Refusal) -> Decoded {
        self.skip();
        Decoded::Refused(refusal)
    }
}

/// The number in a line such as `$5`, once the line is whole.
fn header(
    input: &mut BytesMut,
    marker: u8,
    what: &'static str,
) -> Result<Option<i64>, ProtocolError> {
    let invalid = ProtocolError::InvalidLength(what);
    if let Some(&got) = input.first().filter(|&&first| first != marker) {
        return Err(ProtocolError::Unexpected { expected: marker, got });
    }
    let Some(end) = input.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') else {
        return if input.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(invalid) };
    };
    let number = input[1..end].strip_suffix(b"\r").and_then(parse_integer).ok_or(invalid)?;
    input.advance(end + 1);
    Ok(Some(number))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn small() -> Limits {
        let (max_key, max_value, max_command) = (Size(8), Size(2000), Size(3000));
        Limits { max_key, max_value, max_command, max_arguments: 8, ..Limits::default() }
    }

    /// Feeds `bytes` in pieces of `step`.
    fn decode_all(bytes: &[u8], step: usize) -> Result<Vec<Decoded>, ProtocolError> {
        let (mut decoder, mut input, mut decoded) =
            (Decoder::new(small()), BytesMut::new(), Vec::new());
        for piece in bytes.chunks(step) {
            input.extend_from_slice(piece);
            while let Some(next) = decoder.decode(&mut input, None)? {
                decoded.push(next);
            }
            assert!(input.len() + decoder.held_bytes() < 4000 + step);
        }
        Ok(decoded)
    }

    fn command(words: &[&'static str]) -> Decoded {
        Decoded::Command(words.iter().map(|&word| word.into()).collect())
    }

    fn multibulk(lengths: &[usize]) -> String {
        let bulks: String =
            lengths.iter().map(|&n| format!("${n}\r\n{}\r\n", "x".repeat(n))).collect();
        format!("*{}\r\n{bulks}", lengths.len())
    }

    #[test]
    fn commands_are_the_same_however_the_bytes_are_cut() {
        let bytes = b"*2\r\n$3\r\nGET\r\n$0\r\n\r\n\r\n*0\r\n*-1\r\nSET a \"b c\"\nPING\r\n";
        for step in 1..bytes.len() {
            let expected =
                [command(&["GET", ""]), command(&["SET", "a", "b c"]), command(&["PING"])];
            assert_eq!(decode_all(bytes, step).unwrap(), expected);
        }
    }

    #[test]
    fn a_command_over_a_limit_is_skipped_and_the_next_one_runs() {
        let cases = [
            (&[3, 50_000, 2][..], "max_value"),
            (&[2000, 2000], "max_command"),
            (&[1; 9], "max_arguments"),
        ];
        for ((lengths, limit), step) in cases.into_iter().flat_map(|case| [(case, 1), (case, 500)])
        {
            let decoded = decode_all((multibulk(lengths) + "PING\n").as_bytes(), step).unwrap();
            assert!(
                matches!(&decoded[0], Decoded::Refused(error) if error.to_string().contains(limit)),
                "{decoded:?}"
            );
            assert_eq!(decoded[1..], [command(&["PING"])]);
        }
    }

    #[test]
    fn the_refusal_comes_with_the_header() {
        for claim in ["*1\r\n$400000000\r\n", "*2000000000\r\n"] {
            assert!(matches!(decode_all(claim.as_bytes(), 64).unwrap()[..], [Decoded::Refused(_)]));
        }
    }

    #[test]
    fn a_command_without_room_stops_at_its_header_and_can_go_on_or_be_skipped() {
        let mut decoder = Decoder::new(small());
        let mut input = BytesMut::from((multibulk(&[3, 2000]).repeat(2) + "PING\n").as_bytes());
        let mut next =
            |decoder: &mut Decoder, room| decoder.decode(&mut input, Some(room)).unwrap();
        let Some(Decoded::NeedsRoom(needed)) = next(&mut decoder, 1000) else { panic!() };
        assert_eq!(next(&mut decoder, needed - 1), Some(Decoded::NeedsRoom(needed)));
        let Some(Decoded::Command(words)) = next(&mut decoder, needed) else { panic!() };
        assert_eq!(Footprint::of(&words).memory + 2, needed);
        assert_eq!(next(&mut decoder, 1000), Some(Decoded::NeedsRoom(needed)));
        decoder.skip();
        assert_eq!(next(&mut decoder, 1000), Some(command(&["PING"])));
    }

    #[test]
    fn garbage_is_a_protocol_error() {
        let cases = [
            "*x\r\n",
            "*1\n",
            "*1\r\n:1\r\n",
            "*1\r\n$-1\r\n",
            "*1\r\n$1\r\nab\r\n",
            "*1\r\n$99999999999\r\n",
            "a \"b\n",
        ];
        for bytes in cases {
            assert!(decode_all(bytes.as_bytes(), 64).is_err(), "{bytes:?}");
        }
        assert!(decode_all(&[b'a'; MAX_INLINE_BYTES], MAX_INLINE_BYTES).is_err());
    }

    #[test]
    fn random_bytes_decode_alike_in_any_pieces_and_never_panic() {
        let mut random = fastrand::Rng::with_seed(2);
        let parts = [
            "*", "$", "\r\n", "\n", "1", "2", "0", "-", "9999", "a", "\"", "\\", " ", "*1\r\n",
            "$1\r\n",
        ];
        for _ in 0..20_000 {
            let bytes: String =
                (0..random.usize(1..16)).map(|_| parts[random.usize(..parts.len())]).collect();
            assert_eq!(
                decode_all(bytes.as_bytes(), 1),
                decode_all(bytes.as_bytes(), 100),
                "{bytes:?}"
            );
        }
    }
}
