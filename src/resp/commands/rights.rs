//! What a user may do: which commands, on which keys, channels and databases.

use serde::{Deserialize, Serialize};

use super::databases::DatabaseCommand;
use super::joint::Joint;
use super::names::{CATEGORIES, NAMES, Name};
use super::pubsub::PubSubCommand;
use super::{Command, Error};
use crate::config::UserConfig;
use crate::protocol::gateway::{Topic, TopicKind};
use crate::types::glob;

pub const DEFAULT_USER: &str = "default";

/// What is wrong with a rule for a user's commands.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadRule {
    #[error(
        "users.{user}.commands: {rule:?} is no command of DStore's and no category; write a command, \
         such as \"get\", \"-keys\" or \"client|list\", or one of @{}",
        CATEGORIES.join(", @")
    )]
    Unknown { user: String, rule: String },
    #[error(
        "users.{user}.commands: {rule:?} would reach past its keys, channels or databases; \
         remove the rule, or give it to a user without those limits"
    )]
    TooWide { user: String, rule: String },
}

pub struct Rights {
    pub user: String,
    pub config: UserConfig,
    /// By the index of each [`Name`].
    commands: Vec<bool>,
    all_keys: bool,
}

/// A user's rights as they travel to the steward, whose own config may be older or newer.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Rules {
    commands: Vec<String>,
    keys: Vec<String>,
    channels: Option<Vec<String>>,
    databases: Option<Vec<u8>>,
}

impl Rules {
    pub fn rights(&self) -> Result<Rights, BadRule> {
        let Rules { commands, keys, channels, databases } = self.clone();
        Rights::new(
            "",
            &UserConfig { commands, keys, channels, databases, ..UserConfig::default() },
        )
    }
}

fn is_everything(patterns: &[String]) -> bool {
    patterns.iter().any(|pattern| pattern == "*")
}

impl Rights {
    pub fn of_default_user() -> Rights {
        let (user, config) = (DEFAULT_USER.into(), UserConfig::default());
        Rights { user, config, commands: vec![true; NAMES.len()], all_keys: true }
    }

    /// The rules for commands apply in their order. If the first takes something away, that is from all.
    pub fn new(user: &str, config: &UserConfig) -> Result<Rights, BadRule> {
        // Whatever the rules say, a user who is kept to a part can neither see nor erase the rest.
        let all_keys = is_everything(&config.keys);
        let has_all = all_keys && is_everything(config.channels()) && config.databases.is_none();
        let is_too_wide = |name: &Name| {
            (!has_all && (name.is_in("admin") || name.is_among("flushall script|flush")))
                || (!all_keys && name.is_among("flushdb"))
        };
        let rules = || config.commands.iter().flat_map(|rules| rules.split_whitespace());
        let starts_full = rules().next().is_some_and(|first| first.starts_with('-'));
        let mut commands: Vec<_> =
            NAMES.iter().map(|name| starts_full || name.is_basic()).collect();
        for rule in rules() {
            let (word, adds) =
                (rule.trim_start_matches(['+', '-']).to_ascii_lowercase(), !rule.starts_with('-'));
            let category = match word.trim_start_matches('@') {
                "read-only" | "readonly" => Some("read"),
                category => CATEGORIES.into_iter().find(|&known| known == category),
            };
            let is_meant =
                |name: &&Name| category.map_or_else(|| name.is_among(&word), |it| name.is_in(it));
            let meant: Vec<_> = NAMES.iter().filter(is_meant).collect();
            if meant.is_empty() {
                return Err(BadRule::Unknown { user: user.into(), rule: rule.into() });
            } else if adds && meant.iter().all(|name| is_too_wide(name)) {
                return Err(BadRule::TooWide { user: user.into(), rule: rule.into() });
            }
            // `-@all` begins a list of what is allowed, and must not stop a client's handshake.
            let stays = |name: &Name| category == Some("all") && name.is_basic();
            meant.into_iter().for_each(|name| commands[name.index] = adds || stays(name));
        }
        for name in NAMES.iter() {
            commands[name.index] &= !is_too_wide(name);
            commands[name.index] |= name.is_among("auth hello quit reset");
        }
        let config = UserConfig { password: None, ..config.clone() };
        Ok(Rights { user: user.into(), config, commands, all_keys })
    }

    pub fn rules(&self) -> Rules {
        let UserConfig { commands, keys, channels, databases, .. } = self.config.clone();
        Rules { commands, keys, channels, databases }
    }

    pub fn has_all_keys(&self) -> bool {
        self.all_keys
    }

    pub fn may_run(&self, name: &Name) -> bool {
        self.commands[name.index]
    }

    pub fn may_use_key(&self, key: &[u8]) -> bool {
        self.all_keys || self.config.keys.iter().any(|own| glob::matches(own.as_bytes(), key))
    }

    pub fn may_use_database(&self, number: u8) -> bool {
        self.config.databases.as_ref().is_none_or(|numbers| numbers.contains(&number))
    }

    /// A pattern must be one of the user's own, or begin with the plain text of one that ends in `*`.
    pub fn may_use_topic(&self, Topic(kind, name): &Topic) -> bool {
        let is_plain = |text: &&str| !text.contains(['*', '?', '[', '\\']);
        self.config.channels().iter().any(|own| match kind {
            TopicKind::Channel | TopicKind::Shard => glob::matches(own.as_bytes(), name),
            TopicKind::Pattern => {
                let start = own.strip_suffix('*').filter(is_plain);
                own.as_bytes() == name
                    || start.is_some_and(|start| name.starts_with(start.as_bytes()))
            }
        })
    }

    /// `table` is the database that is selected.
    pub fn check(
        &self,
        name: &'static Name,
        command: Option<&Command>,
        table: u8,
    ) -> Result<(), Error> {
        if !self.may_run(name) {
            return Err(Error::CommandDenied(&name.text));
        }
        let Some(command) = command else { return Ok(()) };
        let is_open = matches!(command, Command::Joint(Joint { uses_any_key: true, .. }));
        if !self.all_keys && (is_open || !command.keys().all(|key| self.may_use_key(key))) {
            return Err(Error::Denied("keys"));
        } else if !self.may_use_database(table) && uses_database(command) {
            return Err(Error::DatabaseDenied(table));
        } else if let Command::Joint(Joint { other_table: Some(other), .. }) = command
            && !self.may_use_database(other.number())
        {
            return Err(Error::DatabaseDenied(other.number()));
        }
        let may_use_topics = match command {
            Command::PubSub(PubSubCommand::Publish(message)) => self.may_use_topic(&message.0),
            Command::PubSub(PubSubCommand::CountSubscribers(topics)) => {
                topics.iter().all(|topic| self.may_use_topic(topic))
            }
            Command::Subscription(change) if change.adds => {
                change.shared_topics().all(|topic| self.may_use_topic(&topic))
            }
            _ => true,
        };
        if may_use_topics { Ok(()) } else { Err(Error::Denied("channels")) }
    }
}

fn uses_database(command: &Command) -> bool {
    match command {
        Command::Database(DatabaseCommand::Info { .. }) => false,
        Command::Database(_) => true,
        command => command.keys().next().is_some(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rights(commands: &str, keys: &str) -> Result<Rights, BadRule> {
        let config = UserConfig {
            commands: vec![commands.into()],
            keys: vec![keys.into()],
            ..Default::default()
        };
        Rights::new("app", &config)
    }

    fn allowed(rights: &Rights, names: &'static str) -> Vec<&'static str> {
        let may_run =
            |text: &&str| rights.may_run(NAMES.iter().find(|name| name.text == *text).unwrap());
        names.split(' ').filter(may_run).collect()
    }

    #[test]
    fn rules_apply_in_order_on_top_of_what_a_handshake_needs() {
        let names = "get set keys flushdb flushall monitor client|kill client|setname hello";
        let with = |commands, keys| allowed(&rights(commands, keys).unwrap(), names).join(" ");
        assert_eq!(with("read-only", "*"), "get keys client|setname hello");
        assert_eq!(
            with("-@all +@read -KEYS +client|kill", "*"),
            "get client|kill client|setname hello"
        );
        assert_eq!(with("@all -@dangerous -@connection", "*"), "get set hello");
        assert_eq!(with("@all", "*"), names);
        assert_eq!(with("readonly", "*"), with("@read", "*"));
        assert_eq!(with("-keys", "app:*"), "get set client|setname hello");
        assert!(matches!(rights("@all monitor", "app:*"), Err(BadRule::TooWide { .. })));
        assert_eq!(with("@all", "app:*"), "get set keys client|setname hello");
        assert!(rights("@reed", "*").is_err() && rights("gett", "*").is_err());
    }

    #[test]
    fn no_pattern_reaches_beyond_the_users_own_channels() {
        let may = |own, pattern: &'static str| {
            rights("@all", own).unwrap().may_use_topic(&Topic(TopicKind::Pattern, pattern.into()))
        };
        assert!(may("app:*", "app:*") && may("app:*", "app:[ab]?") && may("*", "x*"));
        assert!(
            !may("app:*", "*") && !may("app:*", "app*") && !may("a?", "a*") && !may("a?*", "a?x")
        );
    }
}
