//! A brick's data directory, open and locked: what the durable engines have in common.

mod load;

use std::ops::{ControlFlow, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use self::load::{Loaded, load};
use super::census::Census;
use super::commit_count::CommitCount;
use super::directory::{self, DirectoryLock, Owner};
use super::engine::Engine;
use super::files::{Files, RealFiles};
use super::reserve::Reserve;
use super::salvage::{self, SetAside};
use super::undo::UndoLogs;
use super::{Change, Manifest, Priority, Records, Scheme, Storage, StorageError, Totals, Visitor};
use crate::protocol::{BrickId, Head, Key, LiveKeys, Membership, Position, Record};

/// Files that were set aside are deleted when new data has less room than this, or than a
/// sixteenth of the disk.
const CRAMPED_BYTES: u64 = 256 << 20;
/// Commits wait while the census walks through so many keys, and it waits no longer than this for them.
const CENSUS_STEP: usize = 8192;
const CENSUS_WAIT: Duration = Duration::from_millis(20);

/// How to open a directory.
#[derive(Clone, Copy)]
pub struct DiskSettings<'a> {
    pub name: &'a str,
    /// Random. Who the brick becomes if it starts empty.
    pub new_id: BrickId,
    /// `None` takes what the directory has, or the default.
    pub scheme: Option<Scheme>,
    /// Memory for the engine's indexes. Its memtables take up to three quarters as much again.
    pub cache_bytes: u64,
    /// How long files that were set aside are kept, if not for ever.
    pub keep_damaged: Option<Duration>,
}

/// What the next sync is to commit, and how the last one went.
struct Pending {
    changes: Vec<Change>,
    /// An error once one has failed.
    last_sync: Result<(), StorageError>,
}

pub struct DiskStorage {
    dir: PathBuf,
    pub(super) engine: Arc<dyn Engine>,
    pub(super) commit_count: CommitCount,
    undo_logs: UndoLogs,
    reserve: Arc<Reserve>,
    set_aside: Mutex<SetAside>,
    keep_damaged: Option<Duration>,
    manifest: Mutex<Manifest>,
    totals: Mutex<Totals>,
    /// Taken before `totals`, and never held across I/O.
    census: Mutex<Census>,
    /// Held through a sync. No read takes it.
    pending: Mutex<Pending>,
    /// Last, so that it outlives the engine's thread.
    _lock: DirectoryLock,
}

impl DiskStorage {
    /// Opens the directory, and migrates it if it has an older format. If it has lost what the
    /// brick acknowledged, its files are set aside and the brick starts empty.
    pub fn open(dir: &Path, settings: DiskSettings<'_>) -> Result<DiskStorage, StorageError> {
        let (_lock, _) = directory::claim_for_node(dir, settings.name, Owner::Brick)?;
        let Loaded { mut manifest, commit_count, engine, reserve, totals } =
            match load(dir, settings) {
                Err(StorageError::Damaged(why)) => {
                    let empty = Manifest::empty(settings.name, settings.new_id);
                    let ledger = salvage::set_aside(dir, &why, empty)?;
                    let mut loaded = load(dir, settings)?;
                    loaded.manifest.membership =
                        ledger.map(|ledger| Membership::new(ledger, settings.new_id));
                    loaded.reserve.spend_on(|| loaded.manifest.save(dir))?;
                    loaded
                }
                loaded => loaded?,
            };
        let mut started = manifest.clone();
        started.starts.add(settings.new_id.0 as u32, totals.commits);
        match reserve.spend_on(|| started.save(dir)) {
            Ok(()) => manifest = started,
            // The last start then stands for this one too.
            Err(StorageError::Full(_)) => {}
            Err(error) => return Err(error),
        }
        Ok(DiskStorage {
            dir: dir.into(),
            engine,
            commit_count,
            undo_logs: UndoLogs::default(),
            reserve,
            set_aside: Mutex::new(SetAside::find(dir)),
            keep_damaged: settings.keep_damaged,
            manifest: Mutex::new(manifest),
            totals: Mutex::new(totals),
            census: Mutex::new(Census::new(totals.records > 0)),
            pending: Mutex::new(Pending { changes: Vec::new(), last_sync: Ok(()) }),
            _lock,
        })
    }

    fn commit(&self, changes: &[Change]) -> Result<(), StorageError> {
        let totals = self.totals().after(changes);
        self.undo_logs.note(changes);
        self.engine.commit(changes, &totals)?;
        let mut census = self.census.lock();
        for Change { key, record, replaces } in changes {
            census.note(key, replaces, -1);
            census.note(key, &record.head(), 1);
        }
        *self.totals.lock() = totals;
        drop(census);
        self.commit_count.record(totals.commits)
    }

    /// Takes the census one step further. No commit runs meanwhile, so none is counted twice or not at all.
    fn walk_on(&self) {
        let Some(from) = self.census.lock().next else { return };
        let Some(_no_commits) = self.pending.try_lock_for(CENSUS_WAIT) else { return };
        let (mut met, mut next) = (Vec::new(), None);
        let walked = self.engine.scan(from..=Position::MAX, &mut |key, head| {
            if next.is_some_and(|next| key.position() >= next) {
                return ControlFlow::Break(());
            } else if met.len() == CENSUS_STEP {
                next = key.position().checked_add(1);
            }
            met.push((key, head));
            ControlFlow::Continue(())
        });
        // Damage is for a comparison or a scrub to report.
        let mut census = self.census.lock();
        if walked.is_ok() && census.next == Some(from) {
            met.iter().for_each(|(key, head)| census.count(key, head, 1));
            census.next = next;
        }
    }

    fn disk_bytes(&self) -> Result<u64, StorageError> {
        Ok(RealFiles(self.dir.clone()).space()?.1)
    }

    /// The files that were set aside, if the cluster has enough replicas to do without them.
    fn expendable(&self) -> Option<MutexGuard<'_, SetAside>> {
        let can_rebuild = |member: &Membership| member.ledger.quorum.fencing().is_some();
        Some(self.set_aside.lock()).filter(|set_aside| {
            !set_aside.is_empty()
                && self.manifest.lock().membership.as_ref().is_some_and(can_rebuild)
        })
    }

    /// Whether the brick has keys again, and no slot of the cluster is waiting for a rebuild from it.
    fn is_rebuilt(&self) -> bool {
        let manifest = self.manifest.lock();
        let Some(member) = &manifest.membership else { return false };
        let (ledger, held) = (&member.ledger, member.holdings());
        let mut seats = ledger.groups().iter().flat_map(|group| &group.seats);
        !held.is_empty()
            && ledger.quorum.fencing().is_some()
            && seats.all(|seat| !ledger.is_lost(seat.brick))
            && ledger.is_filled(manifest.brick, held)
    }

    /// New data comes to a brick that was emptied only once a rebuild has found enough sound copies.
    /// From then on, the damaged files must not keep it out.
    fn displace_damaged(&self, changes: &[Change]) -> Result<(), StorageError> {
        let Some(mut set_aside) = self.expendable() else { return Ok(()) };
        let bytes: usize = changes.iter().map(|c| c.key.name().len() + c.record.value.len()).sum();
        let needed = 2 * bytes as u64 + CRAMPED_BYTES.min(self.disk_bytes()? / 16);
        while !set_aside.is_empty() && self.engine.room()? < needed {
            set_aside.delete_oldest();
            self.reserve.restore()?;
        }
        Ok(())
    }
}

impl Records for DiskStorage {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        self.engine.get(key)
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        self.engine.scan(range, visit)
    }
}

impl Storage for DiskStorage {
    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        self.engine.head(key)
    }

    fn pin(&self) -> Result<Arc<dyn Records>, StorageError> {
        Ok(self.engine.pin().unwrap_or_else(|| self.undo_logs.begin(self.engine.clone())))
    }

    fn stage(&self, changes: Vec<Change>, priority: Priority) -> Result<(), StorageError> {
        let mut pending = self.pending.lock();
        if pending.last_sync.is_ok() {
            if priority == Priority::NewData {
                self.displace_damaged(&changes)?;
            }
            self.engine.make_room([&pending.changes, &changes], priority)?;
            pending.changes.extend(changes);
        }
        // Another worker that is waiting gets its changes into the same sync.
        MutexGuard::unlock_fair(pending);
        Ok(())
    }

    fn sync(&self) -> Result<(), StorageError> {
        let Pending { changes, last_sync } = &mut *self.pending.lock();
        // Empty if another worker's sync has just carried our changes.
        let changes = std::mem::take(changes);
        if last_sync.is_ok() && !changes.is_empty() {
            // Stays if the commit panics.
            *last_sync = Err(StorageError::Io("an earlier write was interrupted".into()));
            *last_sync = self.commit(&changes).map_err(StorageError::uncertain);
        }
        last_sync.clone()
    }

    fn totals(&self) -> Totals {
        *self.totals.lock()
    }

    fn live_keys(&self, unix_ms: u64) -> Option<LiveKeys> {
        let mut census = self.census.lock();
        let (expired, stored) = (census.expired(unix_ms)?, self.totals().keys);
        let tables = std::array::from_fn(|table| stored[table].saturating_sub(expired[table]));
        Some(LiveKeys { tables, expiring: census.expiring, by_position: census.by_position })
    }

    fn space(&self) -> Result<(u64, u64), StorageError> {
        let set_aside_bytes = self.expendable().map_or(0, |mut set_aside| set_aside.bytes());
        Ok((self.engine.room()? + set_aside_bytes, self.disk_bytes()?))
    }

    fn tidy(&self) -> Result<(), StorageError> {
        if let Some(age) = self.keep_damaged {
            salvage::delete_older(&self.dir, age, || self.is_rebuilt());
        }
        self.walk_on();
        self.engine.tidy()
    }

    fn condemn(&self, why: &str) -> Result<(), StorageError> {
        self.reserve.spend_on(|| salvage::condemn(&self.dir, why))
    }

    fn manifest(&self) -> Manifest {
        self.manifest.lock().clone()
    }

    fn save_manifest(&self, manifest: &Manifest) -> Result<(), StorageError> {
        self.reserve.spend_on(|| manifest.save(&self.dir))?;
        *self.manifest.lock() = manifest.clone();
        Ok(())
    }
}
