//! The Lua scripts that a node knows, by their digests. The gateway's threads look them up here, so
//! that no script waits for a mailbox.

use std::collections::BTreeMap;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::protocol::gateway::{ScriptPage, ShelfMark};

const ENTRY_BYTES: usize = 300;
/// A page ends with the script that brings it to this size.
const PAGE_BYTES: usize = 256 << 10;

struct State {
    /// With each source, its serial.
    by_digest: LruCache<String, (Bytes, u64)>,
    /// With each digest, whether a client of this node has loaded it.
    by_serial: BTreeMap<u64, (String, bool)>,
    bytes: usize,
    /// Its serial rises with each script and each flush.
    mark: ShelfMark,
    /// How often the cluster's scripts have been flushed; `None` until the node has heard, or flushed them itself.
    /// What it loads before that is taken by the others all the same, and so comes back to it.
    flushes: Option<u64>,
}

pub struct Shelf {
    state: Mutex<State>,
    max_bytes: usize,
}

pub fn digest_of(source: &[u8]) -> String {
    sha1_smol::Sha1::from(source).digest().to_string()
}

impl State {
    fn clear(&mut self) {
        (self.by_digest, self.by_serial, self.bytes) = (LruCache::unbounded(), BTreeMap::new(), 0);
    }
}

impl Shelf {
    /// `instance` must differ for each start of the node.
    pub fn new(instance: u64, max_bytes: usize) -> Shelf {
        let (by_digest, by_serial, mark) =
            (LruCache::unbounded(), BTreeMap::new(), ShelfMark { instance, serial: 0 });
        Shelf {
            state: Mutex::new(State { by_digest, by_serial, bytes: 0, mark, flushes: None }),
            max_bytes,
        }
    }

    pub fn mark(&self) -> ShelfMark {
        self.state.lock().mark
    }

    pub fn find(&self, digest: &str) -> Option<Bytes> {
        self.state.lock().by_digest.get(digest).map(|(source, _)| source.clone())
    }

    /// Keeps a script that a client has loaded, in place of those that have not been used for longest.
    pub fn load(&self, digest: String, source: Bytes) {
        self.insert(&mut self.state.lock(), digest, source, true);
    }

    fn insert(&self, state: &mut State, digest: String, source: Bytes, is_own: bool) {
        if state.by_digest.contains(&digest) {
            return;
        }
        state.mark.serial += 1;
        state.bytes += source.len() + ENTRY_BYTES;
        state.by_serial.insert(state.mark.serial, (digest.clone(), is_own));
        state.by_digest.put(digest, (source, state.mark.serial));
        while state.bytes > self.max_bytes
            && let Some((_, (source, serial))) = state.by_digest.pop_lru()
        {
            state.bytes -= source.len() + ENTRY_BYTES;
            state.by_serial.remove(&serial);
        }
    }

    pub fn flush(&self) {
        let state = &mut *self.state.lock();
        state.clear();
        state.mark.serial += 1;
        state.flushes = Some(state.flushes.unwrap_or(0) + 1);
    }

    /// What has come since `after`. Only a node that `wants_all` is sent what came from other nodes, or
    /// scripts would go round for ever among shelves that are full.
    pub(super) fn page(&self, after: ShelfMark, wants_all: bool) -> ScriptPage {
        let state = self.state.lock();
        let is_known = after.instance == state.mark.instance;
        let mut page = ScriptPage {
            through: state.mark,
            is_last: true,
            flushes: state.flushes,
            sources: Vec::new(),
        };
        let mut bytes = 0;
        for (&serial, (digest, is_own)) in
            state.by_serial.range(if is_known { after.serial.saturating_add(1) } else { 0 }..)
        {
            let Some((source, _)) =
                state.by_digest.peek(digest).filter(|_| *is_own || wants_all || !is_known)
            else {
                continue;
            };
            page.sources.push(source.clone());
            bytes += source.len() + ENTRY_BYTES;
            if bytes >= PAGE_BYTES {
                (page.through.serial, page.is_last) = (serial, false);
                break;
            }
        }
        page
    }

    /// Takes in another node's page, unless that node has yet to hear of a flush.
    pub(super) fn merge(&self, ScriptPage { flushes, sources, .. }: ScriptPage) {
        let scripts: Vec<_> =
            sources.into_iter().map(|source| (digest_of(&source), source)).collect();
        let state = &mut *self.state.lock();
        if flushes.unwrap_or(0) > state.flushes.unwrap_or(0) {
            state.clear();
            state.mark.serial += 1;
        }
        state.flushes = state.flushes.max(flushes).or(Some(0));
        if flushes.is_none() || flushes == state.flushes {
            scripts
                .into_iter()
                .for_each(|(digest, source)| self.insert(state, digest, source, false));
        }
    }
}
