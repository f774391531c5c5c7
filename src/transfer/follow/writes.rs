//! Cuts the stream of a Redis into its writes and transactions.

use bytes::{Bytes, BytesMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::FollowError;
use crate::config::{Limits, Size};
use crate::resp::{Decoded, Decoder, keys_of};

/// No transaction is larger, since Redis's own limit for a client's input is lower.
const MAX_TRANSACTION_BYTES: u64 = 2 << 30;

/// A key of Redis: its database, and its name.
pub type Name = (u32, Bytes);

/// Stands for a name where there may be very many.
pub fn id((database, key): &Name) -> u64 {
    xxh3_64_with_seed(key, (*database).into())
}

#[derive(Debug)]
pub struct Write {
    pub database: u32,
    /// In capitals.
    pub command: String,
    pub words: Vec<Bytes>,
    /// `None` if the command is not one of DStore's.
    pub keys: Option<Vec<Name>>,
    /// It is a delete whose copy is gone already, so it is not run.
    pub is_moot: bool,
}

#[derive(Debug)]
pub enum Step {
    /// One write, or those of a transaction.
    Writes(Vec<Write>),
    /// Of one database, or of all.
    Flush(Option<u32>),
    /// Two databases have changed places.
    Swap,
}

pub struct Reader {
    pub input: BytesMut,
    decoder: Decoder,
    /// The offset of the start of `input`, and that of the end of the last step.
    decoded: u64,
    pub offset: u64,
    pub database: u32,
    transaction: Option<Vec<Write>>,
    /// It has cut a transaction short, and comes after the writes before it.
    due: Option<Step>,
}

pub fn number<T: std::str::FromStr>(word: Option<&Bytes>) -> Option<T> {
    str::from_utf8(word?).ok()?.parse().ok()
}

impl Write {
    fn new(database: u32, command: String, words: Vec<Bytes>) -> Write {
        let mut keys: Option<Vec<_>> =
            keys_of(&words).map(|keys| keys.into_iter().map(|key| (database, key)).collect());
        let write = Write { database, command, words, keys: None, is_moot: false };
        match (&*write.command, keys.as_deref_mut()) {
            ("COPY", Some([_, to])) => {
                to.0 = number(write.after("DB", 3).first()).unwrap_or(database)
            }
            ("MOVE", Some([from])) => {
                let to = number(write.words.get(2)).map(|other| (other, from.1.clone()));
                keys.iter_mut().for_each(|keys| keys.extend(to.clone()));
            }
            _ => {}
        }
        Write { keys, ..write }
    }

    /// The words after the first `option` that is at the place `from` or later.
    pub fn after(&self, option: &str, from: usize) -> &[Bytes] {
        let mut rest = self.words.iter().skip(from);
        let place = rest.position(|word| word.eq_ignore_ascii_case(option.as_bytes()));
        place.map_or(&[], |place| &self.words[from + place + 1..])
    }

    pub fn keys(&self) -> &[Name] {
        self.keys.as_deref().unwrap_or_default()
    }
}

impl Reader {
    /// For a stream that begins at `offset`.
    pub fn new(offset: u64) -> Reader {
        let (max_value, max_command) = (Size(512 << 20), Size(MAX_TRANSACTION_BYTES as usize));
        let limits = Limits { max_value, max_command, max_arguments: 1 << 26, ..Limits::default() };
        let (input, database, transaction, due) = Default::default();
        let decoder = Decoder::new(limits);
        Reader { input, decoder, decoded: offset, offset, database, transaction, due }
    }

    /// The next step that `input` has whole, unless the last has ended at `until` or later.
    pub fn next(&mut self, until: u64) -> Result<Option<Step>, FollowError> {
        while self.due.is_none() && self.offset < until {
            let before = self.input.len();
            let decoded = self.decoder.decode(&mut self.input, None);
            self.decoded += (before - self.input.len()) as u64;
            let words = match decoded {
                Ok(None) => return Ok(None),
                Ok(Some(Decoded::Command(words)))
                    if self.decoded - self.offset <= MAX_TRANSACTION_BYTES =>
                {
                    words
                }
                _ => return Err(FollowError::Nonsense),
            };
            let step = self.take(words)?;
            if self.transaction.is_none() {
                self.offset = self.decoded;
            }
            if step.is_some() {
                return Ok(step);
            }
        }
        Ok(self.due.take())
    }

    fn take(&mut self, words: Vec<Bytes>) -> Result<Option<Step>, FollowError> {
        let command = words.first().map(|name| String::from_utf8_lossy(name).to_uppercase());
        let step = match command.as_deref().unwrap_or_default() {
            // Messages and scripts are no data.
            "PING" | "REPLCONF" | "PUBLISH" | "SPUBLISH" | "SCRIPT" => return Ok(None),
            "SELECT" => {
                self.database = number(words.get(1)).ok_or(FollowError::Nonsense)?;
                return Ok(None);
            }
            "MULTI" => {
                self.transaction.get_or_insert_default();
                return Ok(None);
            }
            "EXEC" => return Ok(self.transaction.take().map(Step::Writes)),
            "FLUSHDB" => Step::Flush(Some(self.database)),
            "FLUSHALL" => Step::Flush(None),
            "SWAPDB" => Step::Swap,
            name => {
                let write = Write::new(self.database, name.into(), words);
                let Some(writes) = &mut self.transaction else {
                    return Ok(Some(Step::Writes(vec![write])));
                };
                writes.push(write);
                return Ok(None);
            }
        };
        self.due = Some(step);
        Ok(self.transaction.as_mut().map(std::mem::take).map(Step::Writes))
    }
}

#[cfg(test)]
impl Write {
    pub fn of(line: &str) -> Write {
        let words: Vec<Bytes> = line.split(' ').map(|word| word.to_owned().into()).collect();
        Write::new(0, line.split(' ').next().unwrap().into(), words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_offset_moves_only_between_transactions() {
        let stream = "PING\nSELECT 2\nMULTI\nCOPY a b DB 7\nFLUSHDB\nmove a 3\nEXEC\nJSON.SET k\n";
        let (mut reader, mut seen) = (Reader::new(100), Vec::new());
        for byte in stream.bytes() {
            reader.input.extend([byte]);
            while let Some(step) = reader.next(u64::MAX).unwrap() {
                let step = match step {
                    Step::Writes(writes) => format!("{:?}", writes[0].keys),
                    other => format!("{other:?}"),
                };
                seen.push(format!("{} {step}", reader.offset));
            }
        }
        let expected = [
            r#"114 Some([(2, b"a"), (7, b"b")])"#,
            "114 Flush(Some(2))",
            r#"156 Some([(2, b"a"), (3, b"a")])"#,
            "167 None",
        ];
        assert_eq!(seen, expected);
    }
}
