//! Redis's patterns over bytes: `*`, `?`, `[a-z]`, `[^a]` and `\`.

/// Whether `text` matches. Only the last `*` is ever retried, so no pattern takes exponential time.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_within(pattern, text, &mut { usize::MAX }) == Some(true)
}

/// The same, or `None` if that takes more than the `steps` that are left.
pub fn matches_within(mut pattern: &[u8], mut text: &[u8], steps: &mut usize) -> Option<bool> {
    let mut last_star: Option<(&[u8], &[u8])> = None;
    loop {
        *steps = steps.checked_sub(1)?;
        match pattern {
            [b'*'] => return Some(true),
            [b'*', rest @ ..] => {
                (pattern, last_star) = (rest, Some((rest, text)));
                continue;
            }
            _ => {}
        }
        let Some((&byte, later)) = text.split_first() else { return Some(pattern.is_empty()) };
        let (accepted, rest) = match_one(pattern, byte);
        *steps = steps.checked_sub((pattern.len() - rest.len()).saturating_sub(1))?;
        if accepted {
            (pattern, text) = (rest, later);
        } else if let Some((after_star, [_, shifted @ ..])) = last_star {
            (pattern, text, last_star) = (after_star, shifted, Some((after_star, shifted)));
        } else {
            return Some(false);
        }
    }
}

/// Whether the pattern's first element accepts `byte`, and the rest of the pattern.
fn match_one(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [] => (false, pattern),
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = in_class(class, byte);
            (!found, rest)
        }
        [b'[', class @ ..] => in_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    }
}

fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (low..=high).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_follow_redis() {
        let cases = [
            ("*", "", true),
            ("h?llo", "hello", true),
            ("h*o*d", "hello world", true),
            ("h*o", "hello!", false),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("h[z-a]llo", "hbllo", true),
            ("a\\*", "a*", true),
            ("a\\*", "ab", false),
            ("[\\]]", "]", true),
            ("a[b", "ab", true),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} {text}");
        }
    }

    #[test]
    fn costly_patterns_run_out_of_steps() {
        let (text, run) = ([b'a'; 1000], "a".repeat(100));
        for pattern in [format!("*{run}b"), format!("*[^{run}]")] {
            assert_eq!(matches_within(pattern.as_bytes(), &text, &mut 10_000), None);
        }
        assert_eq!(matches_within(b"*ab*", &text, &mut 10_000), Some(false));
    }

    #[test]
    fn many_stars_end() {
        assert!(!matches(("a*".repeat(200) + "b").as_bytes(), &[b'a'; 4096]));
    }
}
