//! What clients ask in order to find another node: of a Sentinel, and of a node of a Redis Cluster.

use bytes::Bytes;
use crc::{CRC_16_XMODEM, Crc};

use super::unsupported::refuse_subcommand;
use super::{Arguments, Command, Error, Parsed, help};
use crate::resp::wire::Value;

pub const HASH_SLOTS: usize = 16_384;
static CHECKSUM: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

pub enum SentinelQuestion {
    Masters,
    /// With the name of a service, which may be any.
    Master(Bytes),
    Address,
    Replicas,
    Sentinels,
    Id,
}

impl SentinelQuestion {
    pub fn asks_for_master(&self) -> bool {
        matches!(
            self,
            SentinelQuestion::Masters | SentinelQuestion::Master(_) | SentinelQuestion::Address
        )
    }
}

#[derive(Clone, Copy)]
pub enum ClusterQuestion {
    Slots,
    Shards,
    Nodes,
    Info,
    Id,
    Replicas,
    SlotOf(usize),
}

/// The hash slot of a key: by what is between its first braces, if that is not empty.
pub fn hash_slot(key: &[u8]) -> usize {
    let tag = || {
        let after = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
        Some(&after[..after.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
    };
    usize::from(CHECKSUM.checksum(tag().unwrap_or(key))) % HASH_SLOTS
}

pub(super) fn sentinel(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    Ok(Command::Sentinel(match (subcommand.as_str(), count) {
        ("masters" | "primaries", 0) => SentinelQuestion::Masters,
        ("master" | "primary", 1) => SentinelQuestion::Master(arguments.word()?),
        ("get-master-addr-by-name" | "get-primary-addr-by-name", 1) => SentinelQuestion::Address,
        ("replicas" | "slaves", 1) => SentinelQuestion::Replicas,
        ("sentinels", 1) => SentinelQuestion::Sentinels,
        ("myid", 0) => SentinelQuestion::Id,
        ("help", 0) => {
            return help(&[
                "SENTINEL MASTERS | MYID",
                "SENTINEL MASTER|GET-MASTER-ADDR-BY-NAME|SENTINELS|REPLICAS <name>",
            ]);
        }
        _ => return Err(refuse_subcommand(arguments)),
    }))
}

pub(super) fn cluster(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    Ok(Command::Cluster(match (subcommand.as_str(), count) {
        ("slots", 0) => ClusterQuestion::Slots,
        ("shards", 0) => ClusterQuestion::Shards,
        ("nodes", 0) => ClusterQuestion::Nodes,
        ("info", 0) => ClusterQuestion::Info,
        ("myid" | "myshardid", 0) => ClusterQuestion::Id,
        ("replicas" | "slaves", 1) => ClusterQuestion::Replicas,
        ("keyslot", 1) => ClusterQuestion::SlotOf(hash_slot(&arguments.word()?)),
        ("help", 0) => {
            return help(&[
                "CLUSTER SLOTS | SHARDS | NODES | INFO | MYID",
                "CLUSTER KEYSLOT <key>",
            ]);
        }
        _ => return Err(refuse_subcommand(arguments)),
    }))
}

/// `READONLY`, `READWRITE` and `ASKING`: every node reads and writes every key.
pub(super) fn no_effect(_: &mut Arguments) -> Parsed {
    Ok(Command::Reply(Value::OK))
}

/// `WAIT` or `WAITAOF`.
pub struct Wait {
    pub replicas: i64,
    pub for_ever: bool,
    pub counts_local: bool,
}

pub(super) fn wait(arguments: &mut Arguments) -> Parsed {
    let counts_local = arguments.name == "waitaof";
    if counts_local && !(0..=1).contains(&arguments.integer()?) {
        return Err(Error::Argument("value is out of range, value must between 0 and 1"));
    }
    let replicas = arguments.integer()?;
    match arguments.integer() {
        Ok(timeout @ 0..) => {
            Ok(Command::Wait(Wait { replicas, for_ever: timeout == 0, counts_local }))
        }
        Ok(_) => Err(Error::Argument("timeout is negative")),
        Err(_) => Err(Error::Argument("timeout is not an integer or out of range")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hash_slots_are_those_of_redis() {
        let slots =
            ["123456789", "foo", "{foo}bar", "a{foo}{b}", ""].map(|key| hash_slot(key.as_bytes()));
        assert_eq!(slots, [0x31c3, 12182, 12182, 12182, 0]);
        assert_ne!(hash_slot(b"{}foo"), hash_slot(b""));
    }
}
