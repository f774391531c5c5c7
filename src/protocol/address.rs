//! How nodes are named on the network.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A node serves HTTP this far above its client port.
pub const HTTP_PORT_OFFSET: u16 = 1000;
/// A node serves the clients of a Redis Cluster this far above its client port.
pub const CLUSTER_PORT_OFFSET: u16 = 12_000;
/// A node's bridge listens this far above its client port.
pub const BRIDGE_PORT_OFFSET: u16 = 10_000;
/// A brick's bridge listens this far above its node's client port.
pub const BRICK_PORT_OFFSET: u16 = 11_000;

const MAX_HOST_BYTES: usize = 253;

/// Why an address cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("{0:?} is not a node address; write HOST:PORT, such as 127.0.0.1:6379")]
    Malformed(String),
    #[error(
        "port {port} is too high to derive port {port}+{offset} from it; use a port up to {}",
        u16::MAX - BRICK_PORT_OFFSET
    )]
    PortTooHigh { port: u16, offset: u16 },
}

/// The port `offset` above `port`, if there is one.
pub fn derive_port(port: u16, offset: u16) -> Result<u16, AddressError> {
    port.checked_add(offset).ok_or(AddressError::PortTooHigh { port, offset })
}

/// Something to dial. The host is resolved anew each time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// This endpoint as told by someone on the host `teller`, for whom `0.0.0.0` means that host.
    pub fn as_told_by(&self, teller: &str) -> Endpoint {
        let unspecified = self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
        Endpoint { host: if unspecified { teller } else { &self.host }.into(), port: self.port }
    }
}

fn parse_port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|&port| port != 0)
}

impl FromStr for Endpoint {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let malformed = || AddressError::Malformed(text.into());
        let (host, port) = text.trim().rsplit_once(':').ok_or_else(malformed)?;
        let (host, valid) = match host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
            Some(inner) => (inner, inner.parse::<IpAddr>().is_ok()),
            None => (host, host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))),
        };
        if !valid || host.is_empty() || host.len() > MAX_HOST_BYTES {
            return Err(malformed());
        }
        Ok(Endpoint { host: host.to_owned(), port: parse_port(port).ok_or_else(malformed)? })
    }
}

impl TryFrom<String> for Endpoint {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        text.parse()
    }
}

impl From<Endpoint> for String {
    fn from(endpoint: Endpoint) -> String {
        endpoint.to_string()
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

/// A node's address: `host:port`, or `host:port@bridge` if its bridge port is not the derived one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    pub host: String,
    pub port: u16,
    pub bridge_port: u16,
}

impl Address {
    /// Another port of the same host.
    pub fn at(&self, port: u16) -> Endpoint {
        Endpoint { host: self.host.clone(), port }
    }

    pub fn bridge(&self) -> Endpoint {
        self.at(self.bridge_port)
    }

    /// This address as told by the node at `teller`, for whom `0.0.0.0` means its own host.
    pub fn as_told_by(&self, teller: &Address) -> Address {
        Address { host: self.at(self.port).as_told_by(&teller.host).host, ..*self }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let malformed = || AddressError::Malformed(text.into());
        let (client, bridge) = match text.trim().split_once('@') {
            Some((client, bridge)) => (client, Some(bridge)),
            None => (text.trim(), None),
        };
        let Endpoint { host, port } = client.parse().map_err(|_| malformed())?;
        let bridge_port = match bridge {
            Some(bridge) => parse_port(bridge).ok_or_else(malformed)?,
            None => derive_port(port, BRIDGE_PORT_OFFSET)?,
        };
        Ok(Address { host, port, bridge_port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.at(self.port))?;
        if self.port.checked_add(BRIDGE_PORT_OFFSET) != Some(self.bridge_port) {
            write!(f, "@{}", self.bridge_port)?;
        }
        Ok(())
    }
}

impl TryFrom<String> for Address {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> String {
        address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_print_as_they_were_written() {
        for text in ["db-1.example:6379", "[::1]:7000", "10.0.0.1:60000@7000"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
        assert_eq!("h:6379".parse::<Address>().unwrap().bridge().port, 16379);
    }

    #[test]
    fn malformed_addresses_are_refused() {
        for text in ["", "host", ":1", "h:0", "h:x", "::1:7000", "redis://h:1", "h:1@", "h:60000"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }

    #[test]
    fn an_unspecified_host_stands_for_the_teller() {
        let teller: Address = "db:1".parse().unwrap();
        let told = |text: &str| text.parse::<Address>().unwrap().as_told_by(&teller).to_string();
        assert_eq!(told("0.0.0.0:2"), "db:2");
        assert_eq!(told("127.0.0.2:2"), "127.0.0.2:2");
    }
}
