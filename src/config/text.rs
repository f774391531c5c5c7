//! Reads small text files as editors save them, and TOML as people type it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::de::DeserializeOwned;

use super::error::{ConfigError, TextError};

const MAX_FILE_BYTES: u64 = 1 << 20;
/// More than there are settings. Each costs one more parse.
const MAX_RESPELLED_LINES: usize = 100;

/// A small text file, which errors call `name`.
pub fn read_text(path: &Path, name: &str) -> Result<String, ConfigError> {
    decode(&read_bytes(path, name)?)
        .map_err(|error| ConfigError::Malformed { name: name.into(), error })
}

pub fn read_bytes(path: &Path, name: &str) -> Result<Vec<u8>, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| ConfigError::Unreadable { name: name.into(), error })?;
    match bytes.len() as u64 {
        ..=MAX_FILE_BYTES => Ok(bytes),
        _ => Err(ConfigError::FileTooLarge { name: name.into() }),
    }
}

/// Parses TOML, and forgives a value its missing or needless quotes. Also returns the plain tree,
/// which shows what the text sets.
pub fn parse_toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, toml::Table), TextError> {
    let written = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    let (mut lines, mut respelled): (Vec<String>, _) =
        (written.split('\n').map(String::from).collect(), Vec::new());
    loop {
        let text = lines.join("\n");
        let error = match toml::from_str(&text).and_then(|parsed| Ok((parsed, text.parse()?))) {
            Ok(both) => return Ok(both),
            Err(error) => Box::new(error),
        };
        let line = line_of(text.as_bytes(), error.span().map_or(0, |span| span.start));
        let source = written.split('\n').nth(line - 1).unwrap_or("");
        match respell(source) {
            Some(other) if !respelled.contains(&line) && respelled.len() < MAX_RESPELLED_LINES => {
                respelled.push(line);
                lines[line - 1] = other;
            }
            _ => {
                let (excerpt, look_alike) = (quote(source), look_alike(source));
                return Err(TextError::Toml { line, excerpt, error, look_alike });
            }
        }
    }
}

/// `key = word` with quotes around the word, or `key = "7"` without them.
fn respell(line: &str) -> Option<String> {
    let (key, rest) = line.split_once('=').filter(|_| !may_have_password(line))?;
    let mut words = rest.split_ascii_whitespace();
    let value = words.next().filter(|_| words.next().is_none_or(|more| more.starts_with('#')))?;
    let unquoted = value.trim_matches(['"', '\'']);
    let is_word = value.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._:/@,".contains(&b));
    if unquoted != value {
        unquoted.parse::<f64>().is_ok().then(|| format!("{key}= {unquoted}"))
    } else {
        (is_word && value.parse::<toml::Value>().is_err()).then(|| format!("{key}= '{value}'"))
    }
}

/// Even under a mistyped key.
fn may_have_password(line: &str) -> bool {
    let lower = line.to_lowercase();
    ["pas", "pw", "secret", "auth"].iter().any(|word| lower.contains(word))
}

/// What text from a web page or a word processor may have in place of a space or a quote.
fn look_alike(line: &str) -> Option<&'static str> {
    let outside_strings = line.split(['"', '\'']).step_by(2).flat_map(str::chars);
    outside_strings.take_while(|&c| c != '#').find_map(|c| match c {
        '\u{2018}'..='\u{201f}' => Some("curly quotes"),
        '`' => Some("a backquote, as from Markdown"),
        '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}' => Some("an invisible character"),
        _ => (c.is_whitespace() && !c.is_ascii()).then_some("a space that is not a plain one"),
    })
}

/// The start of a line, unless it is no setting or may have a password.
fn quote(line: &str) -> String {
    if !line.contains(['=', '[']) || may_have_password(line) {
        return String::new();
    }
    let start: String = line.trim().chars().take(60).collect();
    format!(" ({})", start.escape_debug().to_string().replace("\\\"", "\""))
}

/// UTF-8, or the UTF-16 that a byte-order mark announces.
fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| 0)
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| error.valid_up_to()),
    };
    text.and_then(|text| if text.contains('\0') { Err(0) } else { Ok(text) })
        .map(|text| text.trim_start_matches('\u{feff}').to_owned())
        .map_err(|at| TextError::Encoding { line: line_of(bytes, at) })
}

fn line_of(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}
