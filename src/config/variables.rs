//! The `DSTORE_*` variables: which of them are ours, and what they set.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::Config;

const PREFIX: &str = "DSTORE_";
/// Read by the command line or by `deploy/compose.yaml`, not by the config.
const OTHER_KEYS: [&str; 4] = ["addr", "config", "log", "image"];

/// The variables that are meant for us and not empty, by their keys, such as `limits_max_key`.
pub struct Variables(BTreeMap<String, (String, String)>);

impl Variables {
    pub fn of_this_process() -> Variables {
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Variables::new(std::env::vars_os().map(|(name, text)| (lossy(name), lossy(text))))
    }

    pub fn new(all: impl Iterator<Item = (String, String)>) -> Variables {
        let ours = all.filter_map(|(name, text)| {
            let key = name.strip_prefix(PREFIX)?.to_lowercase();
            (!text.is_empty() && !describes_a_service(&key, &text)).then_some((key, (name, text)))
        });
        Variables(ours.collect())
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    /// The key, the name and the text of each.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str, &str)> {
        self.0.iter().map(|(key, (name, text))| (&**key, &**name, &**text))
    }

    /// Logs those that name nothing, and so are probably mistyped.
    pub fn warn_of_unknown(&self) {
        let defaults = serde_json::to_value(Config::default()).unwrap_or_default();
        for (key, name, _) in self.iter() {
            if !OTHER_KEYS.contains(&key) && pointer(&defaults, key).is_none() {
                tracing::warn!("ignoring the variable {name:?}, which names no setting");
            }
        }
    }
}

/// Kubernetes tells each pod of the services beside it, in variables that begin with the service's
/// name. For one named `dstore` that is `DSTORE_PORT=tcp://10.0.0.7:6379`, among others.
fn describes_a_service(key: &str, text: &str) -> bool {
    let is_protocol = |word| matches!(word, "tcp" | "udp" | "sctp");
    let words: Vec<_> = key.split('_').collect();
    words.windows(2).any(|pair| matches!(pair, ["service", "host" | "port"]))
        || words.windows(3).any(|three| three[0] == "port" && is_protocol(three[2]))
        || (words.last() == Some(&"port")
            && text.split_once("://").is_some_and(|(scheme, _)| is_protocol(scheme)))
}

/// Where `key` is in a config's tree.
fn pointer(tree: &Value, key: &str) -> Option<String> {
    let in_section = key.split_once('_').map(|(section, key)| format!("/{section}/{key}"));
    let mut paths = [Some(format!("/{key}")), in_section].into_iter().flatten();
    paths.find(|path| tree.pointer(path).is_some_and(|value| !value.is_object()))
}

/// `config` with `key` set to `text`; `None` if there is no such key.
pub fn apply(config: &Config, key: &str, text: &str) -> Option<serde_json::Result<Config>> {
    let mut tree = serde_json::to_value(config).ok()?;
    let path = pointer(&tree, key)?;
    // A variable has no type, so `7` may be a number or a name.
    let number = serde_json::from_str(text).ok().filter(Value::is_number);
    let mut first_error = None;
    for reading in number.into_iter().chain([text.into()]) {
        *tree.pointer_mut(&path)? = reading;
        match Config::deserialize(&tree) {
            Ok(config) => return Some(Ok(config)),
            Err(error) => first_error.get_or_insert(error),
        };
    }
    first_error.map(Err)
}
