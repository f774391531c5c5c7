//! Checks, whenever any brick stores its membership, that no slot has two voting holders.
//!
//! Two bricks may believe that they hold a slot only if one has a higher epoch. The histories show
//! that the other is then fenced out.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::failure::{Failure, TwoHolders};
use crate::protocol::{Assignment, BrickId};
use crate::storage::Manifest;
use crate::storage::memory::Watcher;

#[derive(Default)]
struct Record {
    assignments: BTreeMap<BrickId, Vec<Assignment>>,
    violation: Option<TwoHolders>,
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
        let Record { assignments, violation } = &mut *self.0.lock();
        assignments.remove(&manifest.brick);
        let others = assignments
            .iter()
            .flat_map(|(brick, all)| all.iter().map(move |assignment| (brick, assignment)));
        for (brick, theirs) in others {
            let clashes = |ours: &&Assignment| {
                ours.holding.rgid.overlaps(theirs.holding.rgid)
                    && (ours.holding.slot, ours.term.epoch)
                        == (theirs.holding.slot, theirs.term.epoch)
            };
            if let Some(ours) = membership.assignments().iter().find(clashes) {
                violation.get_or_insert(TwoHolders {
                    one: (manifest.name.clone(), *ours),
                    other: (membership.ledger.name(*brick).to_string(), *theirs),
                });
            }
        }
        assignments.insert(manifest.brick, membership.assignments().to_vec());
    }

    pub fn check(&self) -> Result<(), Failure> {
        self.0.lock().violation.clone().map_or(Ok(()), |holders| Err(Box::new(holders).into()))
    }
}
