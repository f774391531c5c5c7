//! Checks, whenever any brick stores its membership, that no slot has two voting holders.
//!
//! Two bricks may believe that they hold a slot only if one has a higher epoch. The histories show
//! that the other is then fenced out.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::protocol::{BrickId, Tenure};
use crate::storage::Manifest;
use crate::storage::memory::Watcher;

#[derive(Default)]
struct Record {
    tenures: BTreeMap<BrickId, Vec<Tenure>>,
    violation: Option<String>,
}

#[derive(Clone, Default)]
pub struct Holders(Arc<Mutex<Record>>);

impl Holders {
    pub fn watcher(&self) -> Watcher {
        let holders = self.clone();
        Arc::new(move |manifest| holders.note(manifest))
    }

    fn note(&self, manifest: &Manifest) {
        let Some(membership) = &manifest.membership else { return };
        let Record { tenures, violation } = &mut *self.0.lock();
        tenures.remove(&manifest.brick);
        let others =
            tenures.iter().flat_map(|(brick, all)| all.iter().map(move |tenure| (brick, tenure)));
        for (brick, theirs) in others {
            let clashes = |ours: &&Tenure| {
                ours.holding.rgid.overlaps(theirs.holding.rgid)
                    && (ours.holding.slot, ours.term.epoch)
                        == (theirs.holding.slot, theirs.term.epoch)
            };
            if let Some(ours) = membership.tenures().iter().find(clashes) {
                let (name, other) = (&manifest.name, membership.ledger.name(*brick));
                violation.get_or_insert(format!(
                    "two voting holders: {name} has {ours:?} and {other} has {theirs:?}"
                ));
            }
        }
        tenures.insert(manifest.brick, membership.tenures().to_vec());
    }

    pub fn check(&self) -> Result<(), String> {
        self.0.lock().violation.clone().map_or(Ok(()), Err)
    }
}
