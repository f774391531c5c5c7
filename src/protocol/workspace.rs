//! Several keys as one run of a transaction sees and changes them.
//!
//! A run never waits for a key. One that is not at hand reads as absent and is noted, so that a single
//! run finds many. Such a run counts for nothing, and is repeated once the keys are there.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;
use xxhash_rust::xxh3::xxh3_64;

use super::{ClusterTime, Draft, Head, Key, TreeId};

/// A key as the steward has it, with the changes that are not committed yet.
#[derive(Clone, Debug)]
pub struct Stored {
    pub head: Head,
    /// `None` while nobody has needed it.
    pub value: Option<Bytes>,
    /// The highest floor of its slots when it was held.
    pub floor_us: u64,
    /// It is held under the steward's own ballot.
    pub is_usable: bool,
}

/// Only the steward writes this. It is shared because scripts run on threads of their own.
pub type Overlay = Arc<RwLock<HashMap<Key, Stored>>>;

#[derive(Clone)]
pub struct Used {
    pub draft: Draft,
    /// What the draft was made from; `None` if the key was not at hand, or came as a draft.
    pub base: Option<Stored>,
    /// It needs a hold that the steward lacks; and whether it needs the value too.
    pub lacks: Option<bool>,
    /// It is a page that has never been written, so there is nothing to fetch.
    pub is_new: bool,
}

#[derive(Clone)]
pub struct Workspace {
    overlay: Option<Overlay>,
    /// What came before, in a [fork](Self::fork).
    earlier: Option<Arc<Workspace>>,
    used: BTreeMap<Key, Used>,
    is_complete: bool,
    pub time: ClusterTime,
    /// How much longer its transaction may run.
    pub time_left: Duration,
    max_value_bytes: usize,
    /// Random for each run, for the ids of new trees.
    pub entropy: u64,
    /// How many more bytes of values and pages it may work on; `None` once it has been refused some.
    pub effort_left: Option<usize>,
}

impl Workspace {
    /// Without an `overlay`, only the keys that are [given](Self::give) are at hand.
    pub fn new(overlay: Option<Overlay>, time: ClusterTime, max_value_bytes: usize) -> Workspace {
        let used = BTreeMap::new();
        Workspace {
            overlay,
            earlier: None,
            used,
            is_complete: true,
            time,
            time_left: Duration::MAX,
            max_value_bytes,
            entropy: 0,
            effort_left: Some(usize::MAX),
        }
    }

    pub fn give(&mut self, key: Key, draft: Draft) {
        self.used.insert(key, Used { draft, base: None, lacks: None, is_new: false });
    }

    /// Whether every key so far has been at hand.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub fn has_overlay(&self) -> bool {
        self.overlay.is_some()
    }

    /// How many keys have been used; in a fork, at least.
    pub fn count(&self) -> usize {
        self.used.len().max(self.earlier.as_ref().map_or(0, |earlier| earlier.count()))
    }

    /// All keys that it has used, and all that the steward has.
    pub fn known_keys(&self) -> BTreeSet<Key> {
        let mut keys = match (&self.earlier, &self.overlay) {
            (Some(earlier), _) => earlier.known_keys(),
            (None, Some(overlay)) => {
                overlay.read().keys().filter(|key| key.is_users()).cloned().collect()
            }
            (None, None) => BTreeSet::new(),
        };
        keys.extend(self.used.keys().cloned());
        keys
    }

    pub fn has_changes(&self) -> bool {
        self.used.values().any(|used| used.draft.changed)
    }

    /// The size of the values that it has written; in a fork, since that began.
    pub fn changed_bytes(&self) -> usize {
        self.used
            .values()
            .filter(|used| used.draft.changed)
            .map(|used| used.draft.value_bytes)
            .sum()
    }

    /// Unless it `wants_value`, the caller may look at the head or replace the key.
    pub fn draft(&mut self, key: &Key, wants_value: bool) -> &mut Draft {
        let fresh = (!self.used.contains_key(key)).then(|| self.look_up(key));
        let used = self.used.entry(key.clone()).or_insert_with(|| fresh.expect("it is new"));
        let has_value = used.draft.changed
            || used.draft.entry().is_none()
            || used.base.as_ref().is_none_or(|base| base.value.is_some());
        if used.lacks.is_some() || (wants_value && !has_value) {
            used.lacks = Some(used.lacks.unwrap_or(false) || (wants_value && !used.draft.changed));
            self.is_complete = false;
        }
        &mut used.draft
    }

    /// The draft of `key` with its value, unless that is lacking.
    pub fn at_hand(&mut self, key: &Key) -> Option<&Draft> {
        self.draft(key, true);
        self.used.get(key).filter(|used| used.lacks.is_none()).map(|used| &used.draft)
    }

    /// Says whether the run may work on `bytes` more. If not, it counts for nothing.
    pub fn spend(&mut self, bytes: usize) -> bool {
        self.effort_left = self.effort_left.and_then(|left| left.checked_sub(bytes));
        self.is_complete &= self.effort_left.is_some();
        self.effort_left.is_some()
    }

    /// Makes the run count for nothing, unless it is the steward's.
    pub fn need_steward(&mut self) {
        self.is_complete &= self.has_overlay();
    }

    /// `None` unless it runs on the steward.
    pub fn new_tree(&mut self) -> Option<TreeId> {
        self.need_steward();
        self.entropy = xxh3_64(&self.entropy.to_be_bytes());
        let id = TreeId(u128::from(self.entropy) << 64 | u128::from(self.time.late_us));
        self.has_overlay().then_some(id)
    }

    /// The draft of a page that has never been written.
    pub fn create(&mut self, page: &Key) -> &mut Draft {
        let (head, value) = (Head::ABSENT, Some(Bytes::new()));
        let base = Some(Stored { head, value, floor_us: 0, is_usable: true });
        let draft = Draft::new(head, Bytes::new(), self.time, self.max_value_bytes);
        let used = Used { draft, base, lacks: None, is_new: true };
        &mut self.used.entry(page.clone()).insert_entry(used).into_mut().draft
    }

    /// The state from which the draft of `key` was made, if that is at hand.
    pub fn base(&mut self, key: &Key, wants_value: bool) -> Option<&Stored> {
        self.draft(key, wants_value);
        self.used.get(key)?.base.as_ref()
    }

    fn look_up(&self, key: &Key) -> Used {
        if let Some(earlier) = &self.earlier {
            return earlier.used.get(key).cloned().unwrap_or_else(|| earlier.look_up(key));
        }
        let stored = self.overlay.as_ref().and_then(|overlay| overlay.read().get(key).cloned());
        let base = stored.filter(|stored| stored.is_usable);
        let (head, value) =
            base.as_ref().map_or((Head::ABSENT, None), |base| (base.head, base.value.clone()));
        let draft = Draft::new(head, value.unwrap_or_default(), self.time, self.max_value_bytes);
        Used { draft, lacks: base.is_none().then_some(false), base, is_new: false }
    }

    /// Moves its content out, so that it can be [forked](Self::fork).
    pub fn freeze(&mut self) -> Arc<Workspace> {
        let empty = Workspace::new(None, self.time, self.max_value_bytes);
        Arc::new(std::mem::replace(self, empty))
    }

    /// A workspace that starts as `self`, for work that may be dropped.
    pub fn fork(self: &Arc<Self>) -> Workspace {
        Workspace {
            overlay: self.overlay.clone(),
            earlier: Some(self.clone()),
            used: BTreeMap::new(),
            ..**self
        }
    }

    /// Ends a fork, and keeps what it has done.
    pub fn join(mut self) -> Workspace {
        let Some(earlier) = self.earlier.take() else { return self };
        let mut whole = Arc::unwrap_or_clone(earlier);
        whole.used.extend(self.used);
        let Workspace { is_complete, entropy, effort_left, .. } = self;
        Workspace { is_complete, entropy, effort_left, ..whole }
    }

    /// Takes back the changes of a fork, but not what it has lacked.
    pub fn undo(&mut self) {
        let used = std::mem::take(&mut self.used);
        let undone = |(key, used): (Key, Used)| {
            let before = Used { lacks: used.lacks, ..self.look_up(&key) };
            (key, before)
        };
        self.used = used.into_iter().filter(|(_, used)| !used.is_new).map(undone).collect();
    }

    pub fn into_used(self) -> BTreeMap<Key, Used> {
        self.join().used
    }
}
