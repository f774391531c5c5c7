//! Who may log in to the Redis port.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::failure::Failure;
use crate::config::Config;
use crate::protocol::Secret;
use crate::resp::commands::connection::Login;
use crate::resp::commands::rights::{BadRule, DEFAULT_USER, Rights};

pub struct Users {
    /// The default user's.
    password: Option<Secret>,
    pub default: Arc<Rights>,
    named: BTreeMap<String, (Secret, Arc<Rights>)>,
}

impl Users {
    /// Only the default user, who needs no password.
    pub fn open() -> Users {
        Users {
            password: None,
            default: Arc::new(Rights::of_default_user()),
            named: BTreeMap::new(),
        }
    }

    pub fn new(config: &Config) -> Result<Users, BadRule> {
        let mut users = Users { password: config.password.clone(), ..Users::open() };
        for (name, user) in &config.users {
            let rights = Arc::new(Rights::new(name, user)?);
            users
                .named
                .extend(user.password.clone().map(|password| (name.clone(), (password, rights))));
        }
        Ok(users)
    }

    pub fn need_login(&self) -> bool {
        self.password.is_some()
    }

    pub fn all(&self) -> impl Iterator<Item = &Rights> {
        std::iter::once(&*self.default).chain(self.named.values().map(|(_, rights)| &**rights))
    }

    pub(super) fn log_in(&self, Login { user, password }: &Login) -> Result<Arc<Rights>, Failure> {
        let name = user.as_ref().map_or(DEFAULT_USER.into(), |name| String::from_utf8_lossy(name));
        let (secret, rights) = match self.named.get(&*name) {
            _ if user.is_none() && !self.need_login() => return Err(Failure::NoPasswordIsSet),
            Some((secret, rights)) => (Some(secret), rights),
            None => (self.password.as_ref(), &self.default),
        };
        // The password first, so that the time does not tell which users there are.
        let is_right = secret.is_none_or(|secret| secret.accepts(password)) && rights.user == name;
        is_right.then(|| rights.clone()).ok_or(Failure::WrongPassword)
    }

    /// A line of `ACL LIST`, with nothing of the password.
    pub fn describe(&self, Rights { user, config, .. }: &Rights) -> String {
        let mut words = vec![format!("user {user} on")];
        words.extend((!self.need_login()).then(|| "nopass".into()));
        words.extend(config.keys.iter().map(|pattern| format!("~{pattern}")));
        words.extend(config.channels().iter().map(|pattern| format!("&{pattern}")));
        let numbers =
            |numbers: &Vec<u8>| numbers.iter().map(u8::to_string).collect::<Vec<_>>().join(",");
        words.extend(config.databases.iter().map(|own| format!("db={}", numbers(own))));
        let rules = config.commands.iter().flat_map(|rules| rules.split_whitespace());
        words.extend(rules.map(|rule| {
            if rule.starts_with(['+', '-']) { rule.into() } else { format!("+{rule}") }
        }));
        words.join(" ")
    }
}
