//! `cjson.decode`. Unlike a strict parser, it takes any bytes in a string, and any number that C does.

use mlua::{IntoLua, Lua, Value};
use tokio::time::Instant;

use super::Settings;
use crate::resp::lua::convert::MAX_DEPTH;
use crate::resp::lua::error::{check_time, lacking, raise};

/// Of a number that only C can read, no more is looked at.
const ODD_NUMBER_BYTES: usize = 64;

enum Token {
    /// A bracket, a comma or a colon; or 0 for the end.
    Mark(u8),
    Value(Value),
    Error(&'static str),
}

impl Token {
    fn name(&self) -> &'static str {
        match self {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(b',') => "T_COMMA",
            Token::Mark(_) => "T_END",
            Token::Value(Value::String(_)) => "T_STRING",
            Token::Value(Value::Number(_)) => "T_NUMBER",
            Token::Value(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Value(_) => "T_NULL",
            Token::Error(why) => why,
        }
    }
}

/// Builds Lua's values directly, so that they count against the script's memory.
struct Decoder<'a> {
    lua: &'a Lua,
    text: &'a [u8],
    /// Where the next token begins, and where the last did or had its error.
    offset: usize,
    last: usize,
    settings: Settings,
    deadline: Instant,
}

pub fn decode(
    lua: &Lua,
    text: &[u8],
    settings: Settings,
    deadline: Instant,
) -> mlua::Result<Value> {
    if text.first_chunk::<2>().is_some_and(|start| start.contains(&0)) {
        return raise(lua, "JSON parser does not support UTF-16 or UTF-32");
    }
    let mut decoder = Decoder { lua, text, offset: 0, last: 0, settings, deadline };
    let value = decoder.token().and_then(|token| decoder.value(token, 1))?;
    match decoder.token()? {
        Token::Mark(0) => Ok(value),
        other => decoder.expected("the end", &other),
    }
}

/// Whether `text` begins with a number that C reads and JSON forbids.
fn is_invalid_number(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        _ if text.starts_with(b"+") => true,
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        rest => rest.get(..3).is_some_and(|word| {
            word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"nan")
        }),
    }
}

/// The character that the `\u` escape at the start of `text` stands for, and the length of that escape.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits
            .iter()
            .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let found = char::decode_utf16([Some(unit(0)?), unit(6)].into_iter().flatten()).next()?.ok()?;
    Some((found, 6 * found.len_utf16()))
}

impl Decoder<'_> {
    fn expected<T>(&self, what: &str, found: &Token) -> mlua::Result<T> {
        raise(
            self.lua,
            &format!("Expected {what} but found {} at character {}", found.name(), self.last + 1),
        )
    }

    fn token(&mut self) -> mlua::Result<Token> {
        check_time(self.deadline)?;
        self.offset +=
            self.text[self.offset..].iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.last = self.offset;
        let (rest, is_lenient) = (&self.text[self.offset..], self.settings.decodes_invalid == 1);
        let (token, length) = match *rest {
            [] | [0, ..] => (Token::Mark(0), 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b'"', ..] => return self.string(),
            [b'-' | b'0'..=b'9', ..] if !is_lenient && is_invalid_number(rest) => {
                (Token::Error("invalid number"), 0)
            }
            [b'-' | b'0'..=b'9', ..] => self.number(rest)?,
            [b't', b'r', b'u', b'e', ..] => (Token::Value(Value::Boolean(true)), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Value(Value::Boolean(false)), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Value(Value::NULL), 4),
            _ if is_lenient && is_invalid_number(rest) => self.number(rest)?,
            _ => (Token::Error("invalid token"), 0),
        };
        self.offset += length;
        Ok(token)
    }

    /// The longest start of `text` that is a number.
    fn number(&self, text: &[u8]) -> mlua::Result<(Token, usize)> {
        let length = text
            .iter()
            .take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
            .count();
        let word = str::from_utf8(&text[..length]).unwrap_or_default();
        if let Ok(number) = word.parse() {
            return Ok((Token::Value(Value::Number(number)), length));
        }
        for length in (1..=length.min(ODD_NUMBER_BYTES)).rev() {
            if let Some(number) = self.lua.coerce_number(word[..length].into_lua(self.lua)?)? {
                return Ok((Token::Value(Value::Number(number)), length));
            }
        }
        Ok((Token::Error("invalid number"), 0))
    }

    fn string(&mut self) -> mlua::Result<Token> {
        let mut bytes = Vec::new();
        self.offset += 1;
        let why = loop {
            let rest = &self.text[self.offset..];
            self.offset += match *rest {
                [] | [0, ..] => break "unexpected end of string",
                [b'"', ..] => {
                    self.offset += 1;
                    return Ok(Token::Value(Value::String(self.lua.create_string(bytes)?)));
                }
                [b'\\', b'u', ..] => {
                    let Some((found, length)) = unicode_escape(rest) else {
                        break "invalid unicode escape code";
                    };
                    bytes.extend(found.encode_utf8(&mut [0; 4]).bytes());
                    length
                }
                [b'\\', ..] => {
                    let place = b"\"\\/bfnrt".iter().position(|code| rest.get(1) == Some(code));
                    let Some(place) = place else { break "invalid escape code" };
                    bytes.push(b"\"\\/\x08\x0c\n\r\t"[place]);
                    2
                }
                [plain, ..] => {
                    bytes.push(plain);
                    1
                }
            };
        };
        self.last = self.offset;
        Ok(Token::Error(why))
    }

    /// The value that begins with `token`. A table would be at `depth`.
    fn value(&mut self, token: Token, depth: usize) -> mlua::Result<Value> {
        match token {
            Token::Value(value) => Ok(value),
            Token::Mark(b'{' | b'[') if depth as i64 > self.settings.decode_depth => raise(
                self.lua,
                &format!(
                    "Found too many nested data structures ({depth}) at character {}",
                    self.offset
                ),
            ),
            Token::Mark(b'{' | b'[') if depth > 2 * MAX_DEPTH => {
                lacking("cjson.decode on text with excessive nesting")
            }
            Token::Mark(b'{') => self.table(b'}', depth),
            Token::Mark(b'[') => self.table(b']', depth),
            other => self.expected("value", &other),
        }
    }

    fn table(&mut self, end: u8, depth: usize) -> mlua::Result<Value> {
        let (table, mut token) = (self.lua.create_table()?, self.token()?);
        if matches!(token, Token::Mark(mark) if mark == end) {
            return Ok(Value::Table(table));
        }
        loop {
            match token {
                first if end == b']' => table.raw_push(self.value(first, depth + 1)?)?,
                Token::Value(key @ Value::String(_)) => match self.token()? {
                    Token::Mark(b':') => table.raw_set(
                        key,
                        self.token().and_then(|first| self.value(first, depth + 1))?,
                    )?,
                    other => return self.expected("colon", &other),
                },
                other => return self.expected("object key string", &other),
            }
            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == end => return Ok(Value::Table(table)),
                other => {
                    return self.expected(
                        if end == b']' { "comma or array end" } else { "comma or object end" },
                        &other,
                    );
                }
            };
        }
    }
}
