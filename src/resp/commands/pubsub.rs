//! Publishing and subscribing.

use bytes::Bytes;

use super::arguments::check_patterns;
use super::unsupported::refuse_subcommand;
use super::{Arguments, Command, Error, Parsed, help};
use crate::protocol::gateway::{Message, Topic, TopicKind};

/// Each message is matched against every pattern, on a thread that serves many clients.
const MAX_NAME_BYTES: usize = 1 << 10;

pub const SWITCH_MASTER: &str = "+switch-master";
/// What Sentinel clients subscribe to. Only the node itself speaks there, or a client could send others astray.
const SENTINEL_CHANNELS: [&str; 3] = [SWITCH_MASTER, "+replica-reconf-done", "+slave-reconf-done"];

/// `SUBSCRIBE` or one of its five relatives.
pub struct Subscription {
    pub kind: TopicKind,
    pub adds: bool,
    /// To unsubscribe from none is to do so from all.
    pub names: Vec<Bytes>,
}

impl Subscription {
    /// Its topics, but for the Sentinel's.
    pub fn shared_topics(&self) -> impl Iterator<Item = Topic> {
        self.names
            .iter()
            .map(|name| Topic(self.kind, name.clone()))
            .filter(|topic| !is_sentinels(topic))
    }
}

pub enum PubSubCommand {
    Publish(Message),
    ListChannels(TopicKind, Bytes),
    CountSubscribers(Vec<Topic>),
    CountPatterns,
}

pub fn is_sentinels(Topic(kind, name): &Topic) -> bool {
    *kind == TopicKind::Channel && SENTINEL_CHANNELS.iter().any(|own| own.as_bytes() == name)
}

/// A copy, since a name may be kept for long and the word is part of a larger buffer.
fn name(word: &[u8]) -> Result<Bytes, Error> {
    match word.len() {
        ..=MAX_NAME_BYTES => Ok(Bytes::copy_from_slice(word)),
        _ => Err(Error::TooLong {
            what: "the channel or pattern",
            limit: MAX_NAME_BYTES,
            unit: "bytes",
        }),
    }
}

pub(super) fn subscription(arguments: &mut Arguments) -> Parsed {
    let kind = match arguments.name {
        "psubscribe" | "punsubscribe" => TopicKind::Pattern,
        "ssubscribe" | "sunsubscribe" => TopicKind::Shard,
        _ => TopicKind::Channel,
    };
    let names = arguments.remaining().iter().map(|word| name(word)).collect::<Result<_, _>>()?;
    Ok(Command::Subscription(Subscription { kind, adds: !arguments.name.contains("unsub"), names }))
}

pub(super) fn publish(arguments: &mut Arguments) -> Parsed {
    let kind = if arguments.name == "spublish" { TopicKind::Shard } else { TopicKind::Channel };
    let channel = Topic(kind, name(&arguments.word()?)?);
    if is_sentinels(&channel) {
        let name = "PUBLISH on a Sentinel's channel".into();
        return Err(Error::Unsupported { name, lacking: "such channel for clients" });
    }
    let payload = Bytes::copy_from_slice(&arguments.word()?);
    Ok(Command::PubSub(PubSubCommand::Publish(Message(channel, payload))))
}

pub(super) fn pubsub(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    let kind = if subcommand.starts_with("shard") { TopicKind::Shard } else { TopicKind::Channel };
    Ok(Command::PubSub(match (subcommand.as_str(), count) {
        ("channels" | "shardchannels", ..=1) => {
            check_patterns(arguments.remaining())?;
            PubSubCommand::ListChannels(kind, arguments.optional().unwrap_or("*".into()))
        }
        ("numsub" | "shardnumsub", _) => {
            let names = arguments.rest().into_iter();
            PubSubCommand::CountSubscribers(names.map(|name| Topic(kind, name)).collect())
        }
        ("numpat", 0) => PubSubCommand::CountPatterns,
        ("help", 0) => {
            return help(&[
                "PUBSUB CHANNELS|SHARDCHANNELS [<pattern>]",
                "PUBSUB NUMSUB|SHARDNUMSUB [<channel> ...]",
                "PUBSUB NUMPAT",
            ]);
        }
        _ => return Err(refuse_subcommand(arguments)),
    }))
}
