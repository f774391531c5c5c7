//! The keys that `WATCH` has named.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::stream::TryStreamExt;

use super::each::concurrently;
use super::failure::Failure;
use crate::client::Client;
use crate::protocol::call::Error;
use crate::protocol::{Key, Seen};

/// About what a watch takes beside its key.
const WATCH_BYTES: usize = 256;

pub struct Watch {
    pub client: Client,
    pub key: Key,
    /// Set once `WATCH` has read the key. Without that, `EXEC` takes the key as changed.
    pub seen: Cell<Option<Seen>>,
}

#[derive(Default)]
pub struct Watches {
    by_key: BTreeMap<Key, Rc<Watch>>,
    pub bytes: usize,
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// Returns the watches that are new, and have yet to [`read`] their keys.
    pub fn add(
        &mut self,
        client: &Client,
        names: &[Bytes],
        most: usize,
    ) -> Result<Vec<Rc<Watch>>, Failure> {
        let mut added = Vec::new();
        for name in names {
            let key = client.key(name)?;
            if self.by_key.len() > most {
                break;
            } else if !self.by_key.contains_key(&key) {
                let watch = Rc::new(Watch {
                    client: client.clone(),
                    key: key.clone(),
                    seen: Cell::new(None),
                });
                self.bytes += WATCH_BYTES + name.len();
                self.by_key.insert(key, watch.clone());
                added.push(watch);
            }
        }
        if self.by_key.len() > most { Err(Failure::TooManyWatches(most)) } else { Ok(added) }
    }

    pub fn take(&mut self) -> Vec<Rc<Watch>> {
        std::mem::take(self).by_key.into_values().collect()
    }
}

pub async fn read(watches: &[Rc<Watch>]) -> Result<(), Error> {
    let read = async |watch: &Rc<Watch>| {
        let found = watch.client.read(watch.key.name(), false).await?;
        watch.seen.set(Some(Seen::of(&found)));
        Ok(())
    };
    concurrently(watches, read).try_collect().await
}
