//! A key that `WATCH` has named.

use std::cell::Cell;

use bytes::Bytes;

use crate::client::Client;
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::{Draft, Version};

pub struct Watch {
    pub client: Client,
    pub key: Bytes,
    /// Set once `WATCH` has read the key.
    pub seen: Cell<Option<Seen>>,
}

/// The state of a watched key.
#[derive(Clone, Copy)]
pub struct Seen {
    version: Version,
    was_live: bool,
}

impl Watch {
    pub fn new(client: Client, key: Bytes) -> Watch {
        Watch { client, key, seen: Cell::new(None) }
    }

    /// Its table and key.
    pub fn place(&self) -> (u8, &Bytes) {
        (self.client.table(), &self.key)
    }

    pub async fn read(&self) -> Result<(), Error> {
        let draft = self.client.read(&self.key, false).await?;
        self.seen.set(Some(Seen { version: draft.version, was_live: draft.entry().is_some() }));
        Ok(())
    }
}

impl Seen {
    /// A key that was dead and has since been purged has not changed.
    pub fn is_unchanged(self, now: &Draft) -> bool {
        let same_version = now.version == self.version || now.version == Version::ZERO;
        (now.entry().is_some() == self.was_live && same_version) || Bug::WatchIsIgnored.is_planted()
    }
}
