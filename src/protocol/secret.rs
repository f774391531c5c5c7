//! Passwords, which are compared in constant time and never shown.

use std::fmt;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Deserializer, Serialize};
use subtle::{Choice, ConstantTimeEq};

/// Passwords, one to a line. All are accepted and the first is used, so that one can be changed
/// without an outage. It cannot be displayed.
///
/// A single line is always the password as it stands. Of several, those that begin like `# ` are
/// comments, and `\#` at the start of one stands for `#`.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Secret {
        Secret(text.into())
    }

    /// Unless [`check`](Self::check) has passed, only the first is sure to be meant as a password.
    pub fn passwords(&self) -> impl Iterator<Item = &str> {
        let has_several = self.has_several_lines();
        let lines = self.0.split(['\n', '\r']).filter(|line| !is_blank(line));
        lines
            .filter(move |line| !(has_several && is_comment(line)))
            .map(move |line| if has_several && line.starts_with("\\#") { &line[1..] } else { line })
    }

    fn has_several_lines(&self) -> bool {
        self.0.split(['\n', '\r']).filter(|line| !is_blank(line)).nth(1).is_some()
    }

    /// Refuses a line that would let somebody in, though it may not be meant as a password.
    pub fn check(&self) -> Result<(), AmbiguousLine> {
        let text = self.0.replace("\r\n", "\n");
        let mut previous = "";
        for (line, number) in text.split(['\n', '\r']).zip(1..) {
            if self.has_several_lines() && line.trim_start().starts_with('#') && !is_comment(line) {
                return Err(AmbiguousLine::Comment(number));
            } else if continues(previous.trim(), line.trim()) {
                return Err(AmbiguousLine::Wrapped(number));
            }
            previous = line;
        }
        Ok(())
    }

    /// All of it as it was written, to hand to a child process.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// The one to log in with.
    pub fn first(&self) -> &str {
        self.passwords().next().unwrap_or_default()
    }

    /// Compares digests, so that the time tells neither a password's bytes nor its length.
    pub fn accepts(&self, given: &[u8]) -> bool {
        let given = digest(&SHA256, given);
        let equals = |known: &str| digest(&SHA256, known.as_bytes()).as_ref().ct_eq(given.as_ref());
        self.passwords().fold(Choice::from(0), |any, known| any | equals(known)).into()
    }
}

/// A line of a [`Secret`], by its number, that may or may not be a password of its own.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AmbiguousLine {
    #[error(
        "line {0} may be a comment or a password; \
         put a space after the # of a comment, or a \\ before that of a password"
    )]
    Comment(usize),
    #[error(
        "line {0} looks like the rest of a long password that was wrapped; \
         join the lines, or put an empty one between two passwords"
    )]
    Wrapped(usize),
}

fn is_blank(line: &str) -> bool {
    line.chars().all(|c| c.is_whitespace() || c.is_control() || c == '\u{feff}')
}

fn is_comment(line: &str) -> bool {
    let first_word = line.split_whitespace().next().unwrap_or_default();
    first_word.chars().all(|c| "#;/".contains(c))
}

/// Whether `line` looks like the rest of `previous`. `openssl` wraps base64 at 64 characters,
/// `base64` at 76, and `xxd` wraps hex at 60. Two lines of full length are each strong enough.
fn continues(previous: &str, line: &str) -> bool {
    let is_hex = |text: &str| text.bytes().all(|b| b.is_ascii_hexdigit());
    let is_base64 =
        |text: &str| text.bytes().all(|b| b.is_ascii_alphanumeric() || b"+/-_".contains(&b));
    if !(1..previous.len()).contains(&line.len()) {
        return false;
    } else if is_hex(previous) {
        return previous.len() == 60 && is_hex(line);
    }
    let is_own_key = is_hex(line) && line.len() >= 16;
    let is_whole = matches!(previous.len(), 64 | 76) && line.len().is_multiple_of(4) && !is_own_key;
    // As after `tr -d /+=`.
    let is_thinned = (56..=76).contains(&previous.len()) && line.len() < 8;
    is_base64(previous) && is_base64(line.trim_end_matches('=')) && (is_whole || is_thinned)
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    /// The usual error would quote the value.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let not_text = |_| serde::de::Error::custom("a password is text; put it in quotes");
        String::deserialize(deserializer).map(Secret).map_err(not_text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Request;

    #[test]
    fn each_line_is_a_whole_password() {
        let secret = Secret::new("new one\r\n\nold\n");
        assert_eq!(secret.first(), "new one");
        assert!(secret.accepts(b"new one") && secret.accepts(b"old"));
        for wrong in ["", "new", "old\n", "OLD", "new one\r\n\nold\n"] {
            assert!(!secret.accepts(wrong.as_bytes()), "{wrong:?}");
        }
        assert!(!format!("{:?}", Request::Login(secret)).contains("old"));
    }

    #[test]
    fn comments_and_blank_lines_are_no_passwords() {
        for (text, passwords) in [
            ("# note\nnew\n  # old one:\n#\nold\n", &["new", "old"][..]),
            ("; note\r\n// note\r\n## note\r\nword\r\n \t\r\n\x1a", &["word"]),
            ("new\n\\#old", &["new", "#old"]),
            ("#word\n", &["#word"]),
            ("# a phrase\n", &["# a phrase"]),
            ("\\#word", &["\\#word"]),
        ] {
            let secret = Secret::new(text);
            assert_eq!(secret.check(), Ok(()), "{text}");
            assert_eq!(secret.passwords().collect::<Vec<_>>(), passwords);
        }
        assert_eq!(Secret::new("new\r\n#old").check(), Err(AmbiguousLine::Comment(2)));
    }

    #[test]
    fn the_rest_of_a_wrapped_password_is_told_from_a_second_one() {
        let (base64, hex) =
            (|length| "Zq+7".repeat(20)[..length].to_owned(), |length| "a".repeat(length));
        let check = |first: &str, second: &str| Secret::new(format!("{first}\n{second}\n")).check();
        for (first, rest) in [
            (base64(64), "Qw==".into()),
            (base64(76), "Qw8x".into()),
            (base64(64), base64(22) + "=="),
            (base64(61), "Qw".into()),
            (hex(60), hex(4)),
        ] {
            assert_eq!(check(&first, &rest), Err(AmbiguousLine::Wrapped(2)), "{rest}");
            assert_eq!(check(&first, &format!("\n{rest}")), Ok(()));
        }
        for (new, old) in [
            (hex(48), "old".into()),
            (hex(64), "hunter22".into()),
            (base64(64), base64(64)),
            (base64(64), hex(48)),
            (base64(64), "an old phrase".into()),
            (base64(43) + "=", base64(32)),
        ] {
            assert_eq!(check(&new, &old), Ok(()), "{old}");
        }
    }
}
