//! Each command and each subcommand by its full name, such as `client|kill`. Rights and statistics go by these.

use std::sync::LazyLock;

use super::spec::Spec;
use super::table::COMMANDS;
use super::unsupported::subcommands_of;

/// Commands that show or steer what other clients do.
const ADMIN: &str = "monitor slowlog latency config|set config|resetstat client|kill client|list acl|list acl|users";
/// Beside those, what an application should seldom need.
const DANGEROUS: &str = "flushall flushdb keys restore script|flush sort sort_ro";
const BLOCKING: &str =
    "blpop brpop blmove brpoplpush blmpop bzpopmin bzpopmax bzmpop xread xreadgroup";
/// Beside the groups for connections and transactions, what libraries send of their own accord.
const BASIC: &str = "info time role wait waitaof command config acl";

/// The words for [`Name::is_in`].
pub const CATEGORIES: [&str; 20] = [
    "all",
    "read",
    "write",
    "keyspace",
    "string",
    "hash",
    "list",
    "set",
    "sortedset",
    "stream",
    "bitmap",
    "hyperloglog",
    "geo",
    "blocking",
    "pubsub",
    "transaction",
    "scripting",
    "connection",
    "admin",
    "dangerous",
];

pub struct Name {
    pub text: String,
    pub spec: &'static Spec,
    /// Its place in [`NAMES`].
    pub index: usize,
}

/// The commands in the order of their table, and then the subcommands.
pub static NAMES: LazyLock<Vec<Name>> = LazyLock::new(|| {
    let commands = COMMANDS.iter().map(|&spec| (spec.name.to_owned(), spec));
    let subcommands = COMMANDS.iter().flat_map(|&spec| {
        subcommands_of(spec.name).map(move |word| (format!("{}|{word}", spec.name), spec))
    });
    let all = commands.chain(subcommands).enumerate();
    all.map(|(index, (text, spec))| Name { text, spec, index }).collect()
});

/// The commands by the length of their names, which makes the search for one short.
static BY_LENGTH: LazyLock<Vec<Vec<&Name>>> = LazyLock::new(|| {
    let commands = &NAMES[..COMMANDS.len()];
    let longest = commands.iter().map(|name| name.text.len()).max().unwrap_or(0);
    let of = |length| commands.iter().filter(|name| name.text.len() == length).collect();
    (0..=longest).map(of).collect()
});

impl Name {
    pub fn of_command(word: &[u8]) -> Option<&'static Name> {
        let is_it = |name: &&Name| word.eq_ignore_ascii_case(name.spec.name.as_bytes());
        BY_LENGTH.get(word.len())?.iter().copied().find(is_it)
    }

    /// That of its subcommand `word`, if it has such a one.
    pub fn with_subcommand(&'static self, word: &str) -> &'static Name {
        if word.is_empty() {
            return self;
        }
        let text = format!("{}|{}", self.text, word.to_ascii_lowercase());
        NAMES[COMMANDS.len()..].iter().find(|name| name.text == text).unwrap_or(self)
    }

    /// Whether it is one of the `names`, or a subcommand of one.
    pub fn is_among(&self, names: &str) -> bool {
        names.split(' ').any(|name| name == self.text || name == self.spec.name)
    }

    pub fn is_in(&self, category: &str) -> bool {
        let Spec { flag, group, .. } = *self.spec;
        match category {
            "all" => true,
            "read" => flag == "readonly",
            "write" => flag == "write",
            "keyspace" => group == "generic" || self.is_among("dbsize flushdb flushall"),
            "blocking" => self.is_among(BLOCKING),
            "transaction" => group == "transactions",
            "admin" => self.is_among(ADMIN),
            "dangerous" => self.is_among(ADMIN) || self.is_among(DANGEROUS),
            "connection" => group == category && !self.is_among(ADMIN),
            _ => group == category,
        }
    }

    /// Whether it is `SUBSCRIBE` or one of its five relatives.
    pub fn is_subscription(&self) -> bool {
        self.spec.name.ends_with("subscribe")
    }

    /// Whether every user has it, unless a rule takes it away.
    pub fn is_basic(&self) -> bool {
        let in_group = matches!(self.spec.group, "connection" | "transactions" | "failover");
        (in_group || self.is_among(BASIC)) && !self.is_among(ADMIN)
    }
}
