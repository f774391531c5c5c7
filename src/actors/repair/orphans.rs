//! Finds the pages of collections that have been deleted, overwritten or have expired, for the purge.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::tools::Tools;
use crate::actors::dlib::{AskSteward, Call, Get};
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Outcome, Work};
use crate::protocol::{Entry, Head, Key, Kind, TreeId};
use crate::types::tree;

/// A walk remembers so many trees.
const MAX_VERDICTS: usize = 1 << 16;

/// For each tree that one walk has met, whether no key names it.
#[derive(Default)]
pub struct Orphans(BTreeMap<TreeId, bool>);

impl Orphans {
    /// Takes the pages out of `heads` that a key may still name.
    pub async fn keep_abandoned(&mut self, tools: &Tools, heads: &mut Vec<(Key, Head)>) {
        let tree_of =
            |(key, head): &(Key, Head)| key.tree().filter(|_| head.kind != Kind::Tombstone);
        if self.0.len() > MAX_VERDICTS {
            self.0.clear();
        }
        let mut unknown: Vec<_> =
            heads.iter().filter_map(tree_of).filter(|tree| !self.0.contains_key(tree)).collect();
        unknown.sort();
        unknown.dedup();
        for trees in unknown.chunks(tools.window()) {
            let verdicts = join_all(trees.iter().map(|&tree| is_abandoned(tools, tree))).await;
            self.0.extend(trees.iter().copied().zip(verdicts));
        }
        heads.retain(|listed| tree_of(listed).is_none_or(|tree| self.0.get(&tree) == Some(&true)));
    }
}

/// Plain reads spare the steward all trees that are in use. They may be behind it, so only it can condemn one.
async fn is_abandoned(tools: &Tools, id: TreeId) -> bool {
    let read = async |key| -> Option<Entry> {
        let get = |responder| Get { key, wants_value: true, call: Call::own(responder) };
        tools.dlib.ask(get).await.ok()?.ok()?.entry().cloned()
    };
    if let Some(owner) = read(tree::anchor(id)).await.and_then(|it| tree::owner_of(&it.value))
        && read(owner).await.is_some_and(|root| tree::names_tree(&root, id))
    {
        return Bug::PagesInUseAreFreed.is_planted();
    }
    let asked = tools.dlib.ask(|done| AskSteward::own(Work::Abandon(id), done)).await;
    asked == Ok(Ok(Outcome::Done))
}
