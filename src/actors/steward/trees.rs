//! One run of a [`TreeWork`].

use crate::protocol::Entry;
use crate::protocol::call::Error;
use crate::protocol::steward::Outcome;
use crate::protocol::tree_work::{Target, TreeOutcome, TreeWork};
use crate::protocol::workspace::Workspace;
use crate::types::tree::{self, Tree};
use crate::types::{self, Place, bulk, expiry};

/// A temporary key expires so long after its last piece.
const STAGED_MS: u64 = 600_000;

pub fn run(work: &TreeWork, keys: &mut Workspace) -> Result<Outcome, Error> {
    let outcome = match work {
        TreeWork::Read { key, from, bytes } => {
            Place::within(keys, key, true, |place| bulk::read(place, from, *bytes))
                .map(TreeOutcome::Read)
        }
        TreeWork::Write { target, items } => {
            replace(keys, target, |place| bulk::write(place, target.kind, items))
        }
        TreeWork::Stage { key, kind, at, items } => Place::within(keys, key, true, |place| {
            if !bulk::append(place, *kind, *at, items)? {
                return Ok(TreeOutcome::Lost);
            }
            let until_ms = place.time.late_ms() + STAGED_MS;
            expiry::replace(place, Some(until_ms));
            Ok(TreeOutcome::Written)
        }),
        TreeWork::Move { from, count, target } => {
            keys.draft(&target.key, false);
            let staged = Place::within(keys, from, true, |place| {
                let is_whole = Tree::open(place, target.kind)?.len() as u64 == *count;
                let entry = place.entry().filter(|_| is_whole).cloned();
                place.set(None);
                Ok(entry)
            });
            staged.and_then(|entry| adopt(keys, target, entry))
        }
    };
    outcome.map(|it| Outcome::Tree(Box::new(it))).map_err(|why| Error::Invalid(why.to_string()))
}

fn adopt(
    keys: &mut Workspace,
    target: &Target,
    staged: Option<Entry>,
) -> Result<TreeOutcome, types::Error> {
    let Some(entry) = staged else { return Ok(TreeOutcome::Lost) };
    replace(keys, target, |place| {
        place.set(Some(entry));
        tree::adopt(place)
    })
}

fn replace(
    keys: &mut Workspace,
    target: &Target,
    write: impl FnOnce(&mut Place<'_>) -> Result<(), types::Error>,
) -> Result<TreeOutcome, types::Error> {
    Place::within(keys, &target.key, false, |place| {
        if target.keeps_existing && place.entry().is_some() {
            return Ok(TreeOutcome::Kept);
        }
        write(place)?;
        expiry::replace(place, target.expires_at_ms);
        Ok(TreeOutcome::Written)
    })
}
