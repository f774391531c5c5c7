//! `KEYS` and `SCAN` in a script.
//!
//! The steward cannot wait for a walk of all keys. So a run only notes its patterns, and counts for nothing.
//! The gateway walks, and sends the script again with the keys that it has found. The steward adds those
//! that it has itself, and looks at each, so only a key that a plain write has made since can be missed.

use std::collections::BTreeSet;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::error::Error;
use crate::protocol::workspace::Workspace;
use crate::protocol::{Key, Table, cursor_start};
use crate::resp::commands;
use crate::resp::commands::databases::ScanOptions;
use crate::resp::commands::rights::Rights;
use crate::types::members;

const MAX_PATTERNS: usize = 1024;

/// Each with its database.
pub type Patterns = BTreeSet<(u8, Bytes)>;

/// What the gateway has found. It travels as an array, so its fields are frozen.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Listing {
    pub patterns: Patterns,
    pub keys: Vec<Key>,
}

/// For one run of a transaction.
#[derive(Default)]
pub struct Lister {
    pub known: Listing,
    pub wanted: Mutex<Patterns>,
}

impl Lister {
    /// All keys from `cursor` on that meet `options`.
    pub fn list(
        &self,
        (keys, table): (&mut Workspace, Table),
        cursor: u64,
        options @ ScanOptions { pattern, .. }: &ScanOptions,
        rights: &Rights,
    ) -> Result<Vec<Bytes>, Error> {
        keys.need_steward();
        let from = cursor_start(cursor).ok_or(commands::Error::Argument("invalid cursor"))?;
        if !self.known.patterns.contains(&(table.number(), pattern.clone())) {
            let wanted = &mut *self.wanted.lock();
            if wanted.len() + self.known.patterns.len() >= MAX_PATTERNS {
                return Err(Error::Lacking { name: format!("over {MAX_PATTERNS} patterns") });
            }
            wanted.insert((table.number(), pattern.clone()));
            return Ok(Vec::new());
        }
        let is_near = |key: &Key| key.is_users() && key.table() == table && key.position() >= from;
        let mut candidates = keys.known_keys();
        candidates.extend(self.known.keys.iter().cloned());
        let names =
            candidates.into_iter().filter(is_near).map(|key| (key.name().clone(), Bytes::new()));
        let mut found = Vec::new();
        for (name, _) in members::matching(names, pattern).map_err(commands::Error::from)? {
            let key = Key::new(table, name.clone()).map_err(commands::Error::from)?;
            let is_there = rights.may_use_key(&name)
                && keys.draft(&key, false).entry().is_some_and(|it| options.takes(it.kind));
            found.extend(is_there.then_some(name));
        }
        Ok(found)
    }
}
