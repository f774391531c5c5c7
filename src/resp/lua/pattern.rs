//! Lua 5.1's patterns. Its own matcher cannot be interrupted, and can take exponential time.

use std::ops::Range;

use tokio::time::Instant;

use super::error::TIME_IS_UP;

const MAX_CAPTURES: usize = 32;
const STEPS_PER_CLOCK_READ: usize = 1 << 14;

/// Why matching stopped, in Lua's words. A fault in a pattern shows only once matching gets there.
pub type Stop = &'static str;
pub const NO_SUCH_CAPTURE: Stop = "invalid capture index";

#[derive(Clone)]
pub enum Capture {
    Open(usize),
    Text(Range<usize>),
    Position(usize),
}

pub struct Matcher<'a> {
    text: &'a [u8],
    deadline: Instant,
    steps: usize,
    /// Those of the last match.
    pub captures: Vec<Capture>,
}

impl<'a> Matcher<'a> {
    pub fn new(text: &'a [u8], deadline: Instant) -> Self {
        Matcher { text, deadline, steps: 0, captures: Vec::new() }
    }

    /// The first match that begins within `starts`.
    pub fn search(
        &mut self,
        pattern: &[u8],
        starts: Range<usize>,
    ) -> Result<Option<Range<usize>>, Stop> {
        for start in starts {
            self.captures.clear();
            if let Some(end) = self.rest(pattern, start)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// The first occurrence of `needle`, from `start` on.
    pub fn search_plain(
        &mut self,
        needle: &[u8],
        start: usize,
    ) -> Result<Option<Range<usize>>, Stop> {
        for at in start..=self.text.len() {
            if needle.first().is_none_or(|first| self.text.get(at) == Some(first))
                && self.has(needle, at)?
            {
                return Ok(Some(at..at + needle.len()));
            }
        }
        Ok(None)
    }

    fn has(&mut self, part: &[u8], at: usize) -> Result<bool, Stop> {
        self.spend(1 + part.len() / 16)?;
        Ok(self.text[at..].starts_with(part))
    }

    /// Counts work, and stops once the deadline has passed.
    pub fn spend(&mut self, steps: usize) -> Result<(), Stop> {
        self.steps += steps;
        if self.steps >= STEPS_PER_CLOCK_READ {
            self.steps = 0;
            if Instant::now() >= self.deadline {
                return Err(TIME_IS_UP);
            }
        }
        Ok(())
    }

    /// Where a match of `pattern` from `at` ends. Recurses at most once for each byte of the pattern.
    fn rest(&mut self, pattern: &[u8], at: usize) -> Result<Option<usize>, Stop> {
        self.spend(1)?;
        let (end, later) = match pattern {
            [] => return Ok(Some(at)),
            [b'$'] => return Ok((at == self.text.len()).then_some(at)),
            [b'(', b')', later @ ..] => return self.open(Capture::Position(at), later, at),
            [b'(', later @ ..] => return self.open(Capture::Open(at), later, at),
            [b')', later @ ..] => return self.close(later, at),
            [b'%', b'b', open, close, later @ ..] => (self.balanced(*open, *close, at)?, later),
            [b'%', b'b', ..] => return Err("unbalanced pattern"),
            [b'%', b'f', b'[', ..] => {
                let (set, later) = split_class(&pattern[2..])?;
                let is_in = |at| accepts(set, self.text.get(at).copied().unwrap_or(0));
                ((!is_in(at.wrapping_sub(1)) && is_in(at)).then_some(at), later)
            }
            [b'%', b'f', ..] => return Err("missing '[' after '%f' in pattern"),
            [b'%', digit @ b'0'..=b'9', later @ ..] => (self.repeated(*digit, at)?, later),
            _ => return self.item(pattern, at),
        };
        end.map_or(Ok(None), |end| self.rest(later, end))
    }

    /// A class, with its quantifier if it has one.
    fn item(&mut self, pattern: &[u8], at: usize) -> Result<Option<usize>, Stop> {
        let (class, after) = split_class(pattern)?;
        let (least, most, later) = match after {
            [b'?', later @ ..] => (0, 1, later),
            [b'*', later @ ..] => (0, usize::MAX, later),
            [b'+', later @ ..] => (1, usize::MAX, later),
            [b'-', later @ ..] => return self.shortest(class, later, at),
            _ => (1, 1, after),
        };
        let mut count = 0;
        while count < most && self.fits(class, at + count)? {
            count += 1;
        }
        for taken in (least..=count).rev() {
            if let Some(end) = self.rest(later, at + taken)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn shortest(
        &mut self,
        class: &[u8],
        later: &[u8],
        mut at: usize,
    ) -> Result<Option<usize>, Stop> {
        loop {
            let end = self.rest(later, at)?;
            if end.is_some() || !self.fits(class, at)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn fits(&mut self, class: &[u8], at: usize) -> Result<bool, Stop> {
        self.spend(class.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| accepts(class, byte)))
    }

    fn open(&mut self, capture: Capture, later: &[u8], at: usize) -> Result<Option<usize>, Stop> {
        if self.captures.len() == MAX_CAPTURES {
            return Err("too many captures");
        }
        self.captures.push(capture);
        let end = self.rest(later, at)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, later: &[u8], at: usize) -> Result<Option<usize>, Stop> {
        let last_open = self.captures.iter().enumerate().rev().find_map(|(index, capture)| {
            if let Capture::Open(start) = capture { Some((index, *start)) } else { None }
        });
        let (index, start) = last_open.ok_or("invalid pattern capture")?;
        self.captures[index] = Capture::Text(start..at);
        let end = self.rest(later, at)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, open: u8, close: u8, at: usize) -> Result<Option<usize>, Stop> {
        let Some(inside) = self.text[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut depth = 1;
        let length = inside.iter().position(|&byte| {
            depth += if byte == close { -1 } else { i64::from(byte == open) };
            depth == 0
        });
        self.spend(length.unwrap_or(inside.len()))?;
        Ok(length.map(|length| at + length + 2))
    }

    /// The text of an earlier capture, once more.
    fn repeated(&mut self, digit: u8, at: usize) -> Result<Option<usize>, Stop> {
        let part = match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(Capture::Text(range)) => &self.text[range.clone()],
            Some(Capture::Position(_)) => return Ok(None),
            Some(Capture::Open(_)) | None => return Err(NO_SUCH_CAPTURE),
        };
        Ok(self.has(part, at)?.then_some(at + part.len()))
    }
}

/// The first class of a pattern that is not empty, and what follows it.
fn split_class(pattern: &[u8]) -> Result<(&[u8], &[u8]), Stop> {
    let length = match pattern {
        [b'%'] => return Err("malformed pattern (ends with '%')"),
        [b'%', ..] => 2,
        [b'[', members @ ..] => {
            // The first member may be a `]`.
            let mut rest = members.strip_prefix(b"^").unwrap_or(members);
            loop {
                rest = match rest {
                    [b'%', _, rest @ ..] | [_, rest @ ..] => rest,
                    [] => return Err("malformed pattern (missing ']')"),
                };
                if let [b']', after @ ..] = rest {
                    break pattern.len() - after.len();
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(length))
}

fn accepts(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_of(*letter, byte),
        [b'[', b'^', members @ .., b']'] => !is_member(members, byte),
        [b'[', members @ .., b']'] => is_member(members, byte),
        _ => class == [byte],
    }
}

fn is_member(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (found, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_of(*letter, byte), rest),
            // Left over from a range that ends in `%`. Lua then takes the closing bracket as escaped.
            [b'%'] => return byte == b']',
            [low, b'-', high, rest @ ..] => ((low..=high).contains(&&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if found {
            return true;
        }
        members = rest;
    }
}

/// Whether `byte` is of the class that `%` and `letter` name.
fn is_of(letter: u8, byte: u8) -> bool {
    let is_in = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0b,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    is_in == letter.is_ascii_lowercase()
}
