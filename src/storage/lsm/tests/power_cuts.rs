//! The power is cut, or the process killed, at every step of a workload that uses all kinds of step.

use super::*;

/// So small that a few dozen commits flush, merge and clean several times.
const SIZES: Sizes = Sizes { journal: 6 << 10, cache: 1 << 10 };
const KEYS: u64 = 120;

impl Rig {
    fn any_records(&mut self) -> BTreeMap<Key, Record> {
        let count = self.random.usize(1..8);
        let mut any = || {
            let record = match self.random.usize(..10) {
                0 => Record::ABSENT,
                1 => self.tombstone(),
                2..6 => {
                    let bytes = self.random.usize(..200);
                    Record { expires_at_ms: Some(self.time), ..self.record(bytes) }
                }
                _ => {
                    let bytes = self.random.usize(250..1500);
                    self.record(bytes)
                }
            };
            (key(self.random.u64(..KEYS)), record)
        };
        (0..count).map(|_| any()).collect()
    }

    /// Commits until the files fail after `steps`. Returns the commit that was under way, or
    /// `None` if all `commits` were made.
    fn run_for(&mut self, steps: u64, commits: usize) -> Option<BTreeMap<Key, Record>> {
        self.files.inject(|faults| faults.steps_left = Some(steps));
        (0..commits).find_map(|_| {
            if self.random.u8(..4) == 0 && self.engine().tidy().is_err() {
                return Some(BTreeMap::new());
            }
            let records = self.any_records();
            self.commit(&records, Priority::Deletion).is_err().then_some(records)
        })
    }

    /// Whether a restart finds all that was acknowledged, and all or none of what was `under_way`.
    fn survives(&mut self, under_way: &BTreeMap<Key, Record>, cuts_power: bool) -> bool {
        self.engine = None;
        if !cuts_power {
            // The start after a kill is itself cut short, before or after it has shown anything.
            let (steps, commits) = (self.random.u64(..30), self.totals.commits);
            self.files.inject(|faults| faults.steps_left = Some(steps));
            if self.restart().is_ok() && self.totals.commits > commits {
                self.acknowledge(under_way);
            }
            self.engine = None;
        }
        self.files.cut_power(&mut self.random);
        self.files.inject(|faults| faults.steps_left = None);
        let commits = self.totals.commits;
        if self.restart().is_err() {
            return false;
        } else if self.totals.commits > commits {
            self.acknowledge(under_way);
        }
        self.totals.records == self.acknowledged.len() as u64
            && self.stored().is_ok_and(|stored| stored == self.acknowledged)
            && self.engine().tidy().is_ok()
    }
}

/// The first step after which a power cut loses something; or else how many steps there are.
fn cut_at_every_step(skips_syncs_of: Option<&'static str>) -> Result<u64, u64> {
    for step in 0.. {
        let mut rig = Rig::with(MIB, SIZES, 7);
        rig.files.inject(|faults| faults.skips_syncs_of = skips_syncs_of);
        let Some(under_way) = rig.run_for(step, 100) else { return Ok(step) };
        rig.random = fastrand::Rng::with_seed(step);
        if !rig.survives(&under_way, step % 3 > 0) {
            return Err(step);
        }
    }
    unreachable!()
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_that_was_acknowledged() {
    let steps = cut_at_every_step(None);
    assert!(steps.is_ok_and(|steps| steps > 500), "{steps:?}");
}

#[test]
fn a_missing_sync_of_any_kind_of_file_or_of_the_directory_is_caught() {
    for part in ["commits", "catalog", ".table", ".values", "/"] {
        assert!(cut_at_every_step(Some(part)).is_err(), "{part}");
    }
}

#[test]
fn one_power_cut_after_another_loses_nothing_and_leaks_no_space_on_a_disk_that_fills_at_times() {
    for seed in 0..12 {
        let mut rig = Rig::with(MIB, SIZES, seed);
        for round in 0..60 {
            let (steps, cuts_power) = (rig.random.u64(..200), rig.random.bool());
            let quota = (rig.random.u8(..4) == 0).then(|| rig.files.counts().used_bytes);
            rig.files.inject(|faults| faults.quota_bytes = quota);
            let under_way = rig.run_for(steps, 1000).unwrap();
            assert!(rig.survives(&under_way, cuts_power), "seed {seed}, round {round}");
        }
        rig.files.inject(|faults| faults.quota_bytes = None);
        rig.rest();
        rig.commit(&(0..KEYS).map(|n| (key(n), Record::ABSENT)).collect(), Priority::Deletion)
            .unwrap();
        rig.engine().flush();
        let catalog = rig.catalog();
        assert_eq!((catalog.values.len(), catalog.large_bytes), (0, 0));
        let on_disk = rig.files.list().unwrap();
        assert!(on_disk.iter().filter_map(|name| catalog::FileId::parse(name)).eq(catalog.files()));
    }
}
