//! Truths, lists and addresses to listen on, in the spellings that people use.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// For a `bool`, or an `Option` of one.
pub fn truth<'de, D: Deserializer<'de>, T: From<bool> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected true or false")]
    enum Written {
        Truth(bool),
        Number(u8),
        Text(String),
        Unset(()),
    }
    let word = match Written::deserialize(deserializer)? {
        Written::Truth(truth) => return Ok(truth.into()),
        Written::Unset(()) => return Ok(T::default()),
        Written::Number(number) => number.to_string(),
        Written::Text(text) => text,
    };
    match word.trim().to_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "1" => Ok(true.into()),
        "false" | "no" | "n" | "off" | "0" => Ok(false.into()),
        _ => Err(Error::custom(format!("{word:?} is neither true nor false"))),
    }
}

/// The items of a list with commas. Spaces around them, and empty ones, do not count.
pub fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty())
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a list of texts in quotes")]
enum List {
    Items(Vec<String>),
    WithCommas(String),
}

/// An array, or one text that is its only item.
pub fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    optional_texts(deserializer).map(Option::unwrap_or_default)
}

pub fn optional_texts<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Vec<String>>, D::Error> {
    Ok(Option::deserialize(deserializer)?.map(|list| match list {
        List::Items(items) => items,
        List::WithCommas(text) => vec![text],
    }))
}

/// An array, or one text with commas.
pub fn list<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    let text = match List::deserialize(deserializer)? {
        List::Items(items) => items.join(","),
        List::WithCommas(text) => text,
    };
    items(&text).map(|item| item.parse().map_err(Error::custom)).collect()
}

/// The same for the words of a command, in which spaces and empty words count.
pub fn command<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Ok(match List::deserialize(deserializer)? {
        List::Items(words) => words,
        List::WithCommas(text) => text.split_terminator(',').map(String::from).collect(),
    })
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not an address to listen on; use localhost, or an IP address such as 0.0.0.0")]
pub struct BindError(String);

pub fn parse_bind(text: &str) -> Result<IpAddr, BindError> {
    match text.trim().trim_matches(['[', ']']) {
        name if name.eq_ignore_ascii_case("localhost") => Ok(Ipv4Addr::LOCALHOST.into()),
        address => address.parse().map_err(|_| BindError(text.into())),
    }
}

pub fn bind<'de, D: Deserializer<'de>>(deserializer: D) -> Result<IpAddr, D::Error> {
    parse_bind(&String::deserialize(deserializer)?).map_err(Error::custom)
}
