//! The longest common subsequence of two strings.

/// Bounds the product of the lengths, and so the time of a search, which cannot be interrupted.
pub const MAX_PRODUCT: usize = 1 << 26;

/// Bytes of the subsequence that are adjacent in both strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub in_first: usize,
    pub in_second: usize,
    pub length: usize,
}

/// For each pair of prefixes, one bit: whether it is better to drop the last byte of the first.
fn choices(first: &[u8], second: &[u8]) -> Vec<u8> {
    let mut choices = vec![0; (first.len() * second.len()).div_ceil(8)];
    // No subsequence is longer than the root of the largest product.
    let (mut lengths, mut cell) = (vec![0u16; second.len()], 0);
    for own in first {
        let (mut left, mut diagonal) = (0, 0);
        for (length, other) in lengths.iter_mut().zip(second) {
            let above = *length;
            choices[cell / 8] |= u8::from(above > left) << (cell % 8);
            *length = if own == other { diagonal + 1 } else { above.max(left) };
            (left, diagonal, cell) = (*length, above, cell + 1);
        }
    }
    choices
}

/// The subsequence that Redis would choose, from its last run to its first. `None` beyond [`MAX_PRODUCT`].
pub fn runs(first: &[u8], second: &[u8]) -> Option<Vec<Run>> {
    first.len().checked_mul(second.len()).filter(|&product| product <= MAX_PRODUCT)?;
    let (choices, mut runs) = (choices(first, second), Vec::new());
    let (mut in_first, mut in_second) = (first.len(), second.len());
    while in_first > 0 && in_second > 0 {
        let pairs = first[..in_first].iter().rev().zip(second[..in_second].iter().rev());
        let length = pairs.take_while(|(own, other)| own == other).count();
        let cell = (in_first - 1) * second.len() + in_second - 1;
        if length > 0 {
            (in_first, in_second) = (in_first - length, in_second - length);
            runs.push(Run { in_first, in_second, length });
        } else if choices[cell / 8] >> (cell % 8) & 1 == 1 {
            in_first -= 1;
        } else {
            in_second -= 1;
        }
    }
    Some(runs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn longest(first: &[u8], second: &[u8]) -> usize {
        match (first, second) {
            ([a, first @ ..], [b, second @ ..]) if a == b => 1 + longest(first, second),
            ([_, a @ ..], [_, b @ ..]) => longest(a, second).max(longest(first, b)),
            _ => 0,
        }
    }

    #[test]
    fn the_runs_are_common_in_order_and_as_long_as_can_be() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let [first, second]: [Vec<u8>; 2] =
                [(); 2].map(|()| (0..random.u8(..10)).map(|_| random.u8(..3)).collect());
            let (mut a, mut b, mut total) = (&first[..], &second[..], 0);
            for Run { in_first, in_second, length } in runs(&first, &second).unwrap() {
                assert_eq!(a[in_first..][..length], b[in_second..][..length]);
                (a, b, total) = (&a[..in_first], &b[..in_second], total + length);
            }
            assert_eq!(total, longest(&first, &second));
        }
    }

    #[test]
    fn strings_that_are_too_long_are_refused() {
        assert_eq!(runs(&[0; 8192], &[0; 8193]), None);
    }
}
