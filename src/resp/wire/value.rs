//! Replies, and their encoding in RESP2 and RESP3.

use std::fmt::Write;

use bytes::{BufMut, Bytes, BytesMut};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Resp2 = 2,
    Resp3 = 3,
}

/// The steward sends and logs replies by these names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    #[serde(rename = "s", skip_deserializing)]
    Simple(#[serde(skip_deserializing)] &'static str),
    /// A simple string from a script.
    #[serde(rename = "s")]
    Status(String),
    /// Starts with its code, such as `ERR`.
    Error(String),
    #[serde(rename = "i")]
    Integer(i64),
    /// 1 or 0 in RESP2.
    Boolean(bool),
    #[serde(rename = "b")]
    Bulk(Bytes),
    /// Text for a person; a bulk string in RESP2.
    Verbatim(String),
    /// The same from a script, which starts with three bytes for its format and a colon.
    Formatted(Bytes),
    /// The digits of a fraction; a bulk string in RESP2.
    Double(String),
    /// The same for an integer of any length.
    BigNumber(String),
    #[serde(rename = "n")]
    Null,
    NullArray,
    #[serde(rename = "a")]
    Array(Vec<Value>),
    Set(Vec<Value>),
    Map(Vec<(Value, Value)>),
    /// Flat in RESP2, and an array of two for each pair in RESP3.
    Pairs(Vec<(Value, Value)>),
    /// An array of two for each pair in RESP2, and a map in RESP3.
    Keyed(Vec<(Value, Value)>),
    /// What a client has not asked for, or not as a reply; an array in RESP2.
    Push(Vec<Value>),
    /// Several values in the place of one reply, as for each channel of a `SUBSCRIBE`.
    Several(Vec<Value>),
}

impl Value {
    pub const OK: Value = Value::Simple("OK");

    pub fn text(text: impl Into<String>) -> Value {
        Value::Bulk(text.into().into())
    }

    /// The reply for an error whose text starts with its code.
    pub fn error(error: impl std::error::Error) -> Value {
        Value::Error(error.to_string())
    }

    pub fn count(count: impl TryInto<i64>) -> Value {
        Value::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    pub fn fields(fields: impl IntoIterator<Item = (&'static str, Value)>) -> Value {
        Value::Map(fields.into_iter().map(|(name, value)| (Value::text(name), value)).collect())
    }

    /// Roughly the memory that it takes, and what it adds to the output.
    pub fn bytes(&self) -> usize {
        let pair = |(first, second): &(Value, Value)| first.bytes() + second.bytes();
        size_of::<Value>()
            + match self {
                Value::Bulk(bytes) | Value::Formatted(bytes) => bytes.len(),
                Value::Double(text) | Value::BigNumber(text) => text.len(),
                Value::Status(text) | Value::Error(text) | Value::Verbatim(text) => text.len(),
                Value::Array(items)
                | Value::Set(items)
                | Value::Push(items)
                | Value::Several(items) => items.iter().map(Value::bytes).sum(),
                Value::Map(pairs) | Value::Pairs(pairs) | Value::Keyed(pairs) => {
                    pairs.iter().map(pair).sum()
                }
                _ => 0,
            }
    }

    /// The same reply, which does not keep a far larger buffer alive if its strings are slices of one
    /// that has `source_bytes`.
    pub fn cut_from(mut self, source_bytes: usize) -> Value {
        if source_bytes > 2 * self.bytes() {
            self.copy_strings();
        }
        self
    }

    fn copy_strings(&mut self) {
        match self {
            Value::Bulk(bytes) => *bytes = Bytes::copy_from_slice(bytes),
            Value::Array(items) | Value::Set(items) => {
                items.iter_mut().for_each(Value::copy_strings)
            }
            Value::Map(pairs) | Value::Pairs(pairs) | Value::Keyed(pairs) => {
                pairs.iter_mut().flat_map(|(key, value)| [key, value]).for_each(Value::copy_strings)
            }
            _ => {}
        }
    }

    pub fn encode(&self, protocol: Protocol, out: &mut BytesMut) {
        let resp3 = protocol == Protocol::Resp3;
        match self {
            Value::Simple(text) => line(out, &[b"+", text.as_bytes()]),
            Value::Status(text) => {
                line(out, &[b"+", text.replace(char::is_control, " ").as_bytes()])
            }
            // An error may quote what the user sent, which must not end the line.
            Value::Error(text) => {
                line(out, &[b"-", text.replace(char::is_control, " ").as_bytes()])
            }
            Value::Integer(number) => header(out, ':', number),
            Value::Boolean(truth) if resp3 => line(out, &[if *truth { b"#t" } else { b"#f" }]),
            Value::Boolean(truth) => header(out, ':', u8::from(*truth)),
            Value::Bulk(bytes) => blob(out, '$', b"", bytes),
            Value::Verbatim(text) if resp3 => blob(out, '=', b"txt:", text.as_bytes()),
            Value::Verbatim(text) => blob(out, '$', b"", text.as_bytes()),
            Value::Formatted(bytes) if resp3 => blob(out, '=', b"", bytes),
            Value::Formatted(bytes) => blob(out, '$', b"", bytes.get(4..).unwrap_or_default()),
            Value::Double(text) if resp3 => line(out, &[b",", text.as_bytes()]),
            Value::BigNumber(text) if resp3 => line(out, &[b"(", text.as_bytes()]),
            Value::Double(text) | Value::BigNumber(text) => blob(out, '$', b"", text.as_bytes()),
            Value::Null => line(out, &[if resp3 { b"_" } else { b"$-1" }]),
            Value::NullArray => line(out, &[if resp3 { b"_" } else { b"*-1" }]),
            Value::Pairs(pairs) => {
                header(out, '*', if resp3 { pairs.len() } else { 2 * pairs.len() });
                for (first, second) in pairs {
                    if resp3 {
                        header(out, '*', 2);
                    }
                    first.encode(protocol, out);
                    second.encode(protocol, out);
                }
            }
            Value::Keyed(pairs) => {
                header(out, if resp3 { '%' } else { '*' }, pairs.len());
                for (key, value) in pairs {
                    if !resp3 {
                        header(out, '*', 2);
                    }
                    key.encode(protocol, out);
                    value.encode(protocol, out);
                }
            }
            Value::Several(items) => items.iter().for_each(|item| item.encode(protocol, out)),
            Value::Array(items) | Value::Set(items) | Value::Push(items) => {
                let marker = match self {
                    Value::Set(_) if resp3 => '~',
                    Value::Push(_) if resp3 => '>',
                    _ => '*',
                };
                header(out, marker, items.len());
                items.iter().for_each(|item| item.encode(protocol, out));
            }
            Value::Map(pairs) => {
                if resp3 {
                    header(out, '%', pairs.len())
                } else {
                    header(out, '*', 2 * pairs.len())
                }
                for (key, value) in pairs {
                    key.encode(protocol, out);
                    value.encode(protocol, out);
                }
            }
        }
    }
}

impl From<Option<Bytes>> for Value {
    fn from(bytes: Option<Bytes>) -> Value {
        bytes.map_or(Value::Null, Value::Bulk)
    }
}

pub fn header(out: &mut BytesMut, marker: char, number: impl std::fmt::Display) {
    // Writing to memory cannot fail.
    let _ = write!(out, "{marker}{number}\r\n");
}

fn line(out: &mut BytesMut, parts: &[&[u8]]) {
    out.reserve(parts.iter().map(|part| part.len()).sum::<usize>() + 2);
    parts.iter().for_each(|part| out.put_slice(part));
    out.put_slice(b"\r\n");
}

pub fn blob(out: &mut BytesMut, marker: char, prefix: &[u8], bytes: &[u8]) {
    header(out, marker, prefix.len() + bytes.len());
    line(out, &[prefix, bytes]);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(value: &Value, protocol: Protocol) -> BytesMut {
        let mut out = BytesMut::new();
        value.encode(protocol, &mut out);
        out
    }

    #[test]
    fn each_protocol_has_its_own_null_map_set_and_text() {
        let items = vec![Value::Null, Value::Verbatim("x".into())];
        let value = Value::fields([("k", Value::Set(items))]);
        assert_eq!(encoded(&value, Protocol::Resp2), "*2\r\n$1\r\nk\r\n*2\r\n$-1\r\n$1\r\nx\r\n");
        assert_eq!(encoded(&value, Protocol::Resp3), "%1\r\n$1\r\nk\r\n~2\r\n_\r\n=5\r\ntxt:x\r\n");
    }

    #[test]
    fn an_error_cannot_smuggle_in_a_second_reply() {
        assert_eq!(
            encoded(&Value::Error("ERR a\r\n+OK".into()), Protocol::Resp2),
            "-ERR a  +OK\r\n"
        );
    }
}
