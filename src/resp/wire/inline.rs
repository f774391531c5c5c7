//! Inline commands: words on one line, as typed into telnet.

use bytes::Bytes;

/// The words of `line`, with Redis's quoting; `None` if the quotes are unbalanced.
pub fn split(mut line: &[u8]) -> Option<Vec<Bytes>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let plain =
            line.iter().take_while(|b| !b.is_ascii_whitespace() && !b"\"'".contains(b)).count();
        let mut word = line[..plain].to_vec();
        line = match &line[plain..] {
            [quote @ (b'"' | b'\''), rest @ ..] => quoted(rest, *quote, &mut word)?,
            rest => rest,
        };
        words.push(word.into());
    }
}

/// Reads up to the closing quote, which must end the word, and returns what follows it.
fn quoted<'a>(mut text: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    loop {
        let (byte, rest) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if digit(high).and(digit(low)).is_some() =>
            {
                ((digit(high)? * 16 + digit(low)?) as u8, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => match escaped {
                b'n' => (b'\n', rest),
                b'r' => (b'\r', rest),
                b't' => (b'\t', rest),
                b'b' => (8, rest),
                b'a' => (7, rest),
                other => (*other, rest),
            },
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        word.push(byte);
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_escapes_follow_redis() {
        let words = split(br#"  set "a b\x41\n\"" 'it\'s \n' "" "#).unwrap();
        assert_eq!(words, ["set", "a bA\n\"", "it's \\n", ""]);
        assert_eq!(split(b"get \"a"), None);
        assert_eq!(split(b"get 'a'b"), None);
    }
}
