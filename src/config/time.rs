//! Times in a config or a flag: text such as `"500ms"` or `"1h 30m"`.

use std::time::Duration;

pub use humantime_serde::serialize;
use serde::{Deserialize, Deserializer};

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TimeError {
    #[error("{0:?} may mean minutes or months; write m or months")]
    Ambiguous(String),
    #[error("{text:?} is not a time such as \"500ms\" or \"3s\": {error}")]
    Malformed { text: String, error: humantime::DurationError },
}

/// Units may be in any case, but for a lone `M`, which `humantime` would take for months.
pub fn parse(text: &str) -> Result<Duration, TimeError> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err(TimeError::Ambiguous(text.into()));
    }
    humantime::parse_duration(text.to_lowercase().trim())
        .map_err(|error| TimeError::Malformed { text: text.into(), error })
}

/// For a `Duration`, or an `Option` of one.
pub fn deserialize<'de, D: Deserializer<'de>, T: From<Duration> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a time with its unit, such as \"500ms\" or \"3s\"")]
    enum Written {
        Text(String),
        Unset(()),
    }
    match Written::deserialize(deserializer)? {
        Written::Text(text) => parse(&text).map(T::from).map_err(serde::de::Error::custom),
        Written::Unset(()) => Ok(T::default()),
    }
}

/// For an `Option` of a `Duration` whose default is not `None`, which is then written `"never"`.
pub mod or_never {
    use std::time::Duration;

    use serde::de::{Error, IntoDeserializer};
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(time: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
        match time {
            Some(time) => super::serialize(time, to),
            None => to.serialize_str("never"),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
        let text = String::deserialize(from)
            .map_err(|_| D::Error::custom(r#"expected a time such as "10m", or "never""#))?;
        match text.trim().to_lowercase().as_str() {
            "never" | "off" => Ok(None),
            _ => super::deserialize(text.into_deserializer()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_capital_m_is_never_taken_for_months() {
        for text in ["4M", "4 M", "1h 4M", "4M30s"] {
            assert_eq!(parse(text), Err(TimeError::Ambiguous(text.into())));
        }
        for (text, ms) in [("4m", 240_000), ("4MIN", 240_000), ("500MS", 500), (" 1H ", 3_600_000)]
        {
            assert_eq!(parse(text), Ok(Duration::from_millis(ms)));
        }
    }
}
