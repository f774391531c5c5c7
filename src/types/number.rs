//! Arithmetic on stored numbers. Redis adds fractions as x87 long doubles, and so must we to give
//! the same digits: 0.1 and 0.2 make 0.3.

use num_bigint::BigUint;
use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, Round, Status};

use super::Error;

const MAX_TEXT_BYTES: usize = 5 << 10;
const DECIMALS: usize = 17;
/// The power of two of a mantissa's lowest bit, when the exponent field is 0.
const LOWEST_BIT: i64 = -16383 - 63;

#[derive(Clone, Copy)]
pub struct Fraction(X87DoubleExtended);

impl Fraction {
    pub const ZERO: Fraction = Fraction(X87DoubleExtended::ZERO);

    pub fn parse(text: &[u8]) -> Option<Fraction> {
        let mut text = str::from_utf8(text)
            .ok()
            .filter(|text| text.len() < MAX_TEXT_BYTES)?
            .to_ascii_lowercase();
        let digits = text.strip_prefix(['+', '-']).unwrap_or(&text);
        if matches!(digits, "inf" | "infinity") {
            return Some(Fraction(X87DoubleExtended::INFINITY));
        } else if !digits.starts_with("0x") {
            // The standard parser is the stricter about the form.
            text.parse::<f64>().ok()?;
        } else if !digits.contains('p') {
            text.push_str("p0");
        }
        let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (parsed.value.is_finite() && !vanished).then_some(Fraction(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum to 17 decimals, without trailing zeros.
    pub fn add(self, other: Fraction) -> Result<String, Error> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err(Error::NotFinite);
        }
        let (mantissa, exponent) = (sum.to_bits() as u64, (sum.to_bits() >> 64 & 0x7fff) as i64);
        let scaled = BigUint::from(mantissa) * 10u64.pow(DECIMALS as u32);
        let rounded = match exponent.max(1) + LOWEST_BIT {
            up @ 0.. => scaled << up,
            down => {
                let down = down.unsigned_abs();
                let is_tie = scaled.trailing_zeros() == Some(down - 1);
                let rounds_up = scaled.bit(down - 1) && (!is_tie || scaled.bit(down));
                (scaled >> down) + u8::from(rounds_up)
            }
        };
        let digits = format!("{:0>1$}", rounded.to_string(), DECIMALS + 1);
        let (whole, decimals) = digits.split_at(digits.len() - DECIMALS);
        let text = format!("{whole}.{}", decimals.trim_end_matches('0'));
        let text = text.trim_end_matches('.');
        Ok(if sum.is_negative() && text != "0" { format!("-{text}") } else { text.into() })
    }
}

/// An integer as Redis accepts one: no plus sign, spaces or leading zeros.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

/// A fraction as C's `strtod` reads it for Redis: no NaN, no spaces, and nothing that is out of range.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let mut text = str::from_utf8(text).ok()?.to_ascii_lowercase();
    let digits = text.strip_prefix(['+', '-']).unwrap_or(&text);
    if digits.starts_with("0x") {
        if !digits.contains('p') {
            text.push_str("p0");
        }
        let parsed = Double::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        let number = f64::from_bits(parsed.value.to_bits() as u64);
        return (number.is_finite() && !vanished).then_some(number);
    }
    let number: f64 = text.parse().ok()?;
    let mantissa = digits.split('e').next().unwrap_or_default();
    let is_lost = (number.is_infinite() || number == 0.0)
        && mantissa.contains(|digit| ('1'..='9').contains(&digit));
    (!number.is_nan() && !is_lost).then_some(number)
}

/// As C's `%.{digits}g` writes it.
pub fn format_number(number: f64, digits: usize) -> String {
    let scientific = format!("{number:.*e}", digits - 1);
    let Some((mantissa, Ok(exponent))) =
        scientific.split_once('e').map(|(mantissa, exponent)| (mantissa, exponent.parse::<i32>()))
    else {
        return scientific.to_lowercase();
    };
    let trim = |text: &str| {
        if text.contains('.') {
            text.trim_end_matches('0').trim_end_matches('.').into()
        } else {
            text.to_owned()
        }
    };
    match (-4..digits as i32).contains(&exponent) {
        true => trim(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize)),
        false => format!("{}e{exponent:+03}", trim(mantissa)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_have_the_digits_of_a_long_double() {
        let sum = |a: &str, b: &str| {
            Fraction::parse(a.as_bytes())?.add(Fraction::parse(b.as_bytes())?).ok()
        };
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "-2e2", "4800"),
            ("-.5", "0x1", "0.5"),
            ("-1e-30", "0", "0"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(expected));
        }
        assert!(
            ["", " 1", "1 ", "nan", "inf", "1e", "1e99999", "--1", "0x"]
                .iter()
                .all(|bad| sum("1", bad).is_none())
        );
    }

    #[test]
    fn numbers_are_written_as_c_writes_them() {
        let written =
            [0.0, -100.0, 0.1, 1e17, 1.5e-7, f64::INFINITY].map(|number| format_number(number, 17));
        assert_eq!(
            written,
            ["0", "-100", "0.10000000000000001", "1e+17", "1.4999999999999999e-07", "inf"]
        );
    }
}
