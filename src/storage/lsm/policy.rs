//! Decides how much garbage may stay, and which step comes next. It does no I/O.

use std::collections::BTreeSet;

use super::catalog::{Catalog, Run};
use super::entry::{Address, USUAL_OVERHEAD_BYTES};
use super::sizes::Sizes;

/// Runs are merged once the result is this many times the largest, which bounds how often an entry is copied.
const MERGE_GROWTH: u64 = 4;
/// With more runs than this, lookups suffer, and merges get a larger share of the steps.
const MANY_RUNS: usize = 12;
/// About how often merges copy an entry in a store of some gigabytes.
const LEAST_PACE: u64 = 3;
/// One part in this many may always be garbage: freeing it would mean copying all the rest.
const UNFREED_PARTS: u64 = 50;
/// What a store that nobody writes to may keep of garbage in any case.
const IDLE_GARBAGE_BYTES: u64 = 128 << 10;

/// What the files of a catalog take.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub bytes: u64,
    pub garbage: u64,
    table_garbage_share: f64,
    /// Of the keys and values themselves.
    live_bytes: u64,
}

impl Usage {
    pub fn of(catalog: &Catalog) -> Usage {
        let totals = &catalog.totals;
        let (table_bytes, weight) =
            catalog.tables().fold((0, 0), |sum, table| (sum.0 + table.bytes, sum.1 + table.weight));
        let live_weight = totals.bytes.saturating_sub(catalog.large_bytes)
            + totals.records * USUAL_OVERHEAD_BYTES;
        let table_garbage_share = match catalog.runs[..] {
            [] | [Run { is_base: true, .. }] => 0.0,
            _ => weight.saturating_sub(live_weight) as f64 / weight.max(1) as f64,
        };
        let files = || catalog.values.values();
        let value_garbage: u64 = files().map(|file| file.bytes - file.live_bytes).sum();
        Usage {
            bytes: table_bytes + files().map(|file| file.bytes).sum::<u64>(),
            garbage: (table_bytes as f64 * table_garbage_share) as u64 + value_garbage,
            table_garbage_share,
            live_bytes: totals.bytes,
        }
    }

    fn unfreed(&self) -> u64 {
        self.bytes / UNFREED_PARTS
    }

    /// The room for new records: what is free or can be freed, less the margin for merges.
    pub fn room(&self, sizes: Sizes, free_bytes: u64) -> u64 {
        (free_bytes + self.garbage.saturating_sub(self.unfreed())).saturating_sub(sizes.margin())
    }

    /// The garbage that may stay: as much as keeps the directory under twice the live data, and
    /// fits on the disk. The more stays, the less is copied to free it.
    pub fn allowance(&self, sizes: Sizes, free_bytes: u64, is_idle: bool) -> u64 {
        let stored = self.bytes - self.garbage;
        let beside = 2 * sizes.journal_file() + sizes.reserve() + sizes.margin();
        let least = if is_idle { IDLE_GARBAGE_BYTES } else { 3 * sizes.journal };
        let wanted = (self.live_bytes / 10 * 18).saturating_sub(stored + beside).max(stored / 5);
        wanted.max(least).min((free_bytes + self.garbage).saturating_sub(sizes.margin()))
    }

    /// Whether there is more garbage than `allowed`, and enough to be worth freeing.
    pub fn exceeds(&self, allowed: u64) -> bool {
        self.garbage > allowed.max(self.unfreed())
    }

    /// How many bytes of other steps are due for each byte that is flushed, so that those keep up.
    /// This is what slows writes that outrun cleaning, and it never depends on the size of the store.
    pub fn pace(&self, catalog: &Catalog, allowance: u64) -> u64 {
        let for_garbage = if self.exceeds(allowance) { 2 * self.bytes / self.garbage } else { 0 };
        let for_runs = catalog.runs.len().saturating_sub(MANY_RUNS) as u64;
        LEAST_PACE + for_garbage + for_runs.min(16)
    }
}

/// A step other than a flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cleaning {
    /// Of this many of the newest runs.
    BeginMerge(usize),
    /// Go on with the merge whose output is the run at this place.
    Merge(usize),
    Values(Address),
}

/// What the choice of a step depends on, beside the catalog.
#[derive(Default)]
pub struct Plans {
    /// Where the cleaning of a value file goes on.
    pub cleaning: Option<Address>,
    /// Value files that could not be emptied, because of damage. They go when their values are mended.
    pub spoiled_values: BTreeSet<u64>,
    /// The tables of merges that have met damage.
    pub spoiled_tables: BTreeSet<u64>,
}

impl Plans {
    /// `wants_room` if there is too much garbage, and `is_full` if the disk has no room to spare.
    pub fn choose(
        &self,
        catalog: &Catalog,
        usage: &Usage,
        wants_room: bool,
        is_full: bool,
    ) -> Option<Cleaning> {
        let is_spoiled =
            |run: &Run| run.tables.iter().any(|table| self.spoiled_tables.contains(&table.number));
        let runs = &catalog.runs;
        let sound = runs.iter().position(is_spoiled).unwrap_or(runs.len());
        let output = runs.iter().position(|run| run.inputs > 0);
        // A merge for the sake of lookups takes room before it frees any.
        if (!is_full || runs.len() > 2 * MANY_RUNS)
            && let Some(inputs) = similar_runs(&runs[..output.unwrap_or(sound).min(sound)])
        {
            return Some(Cleaning::BeginMerge(inputs));
        }
        let merge = output.filter(|&output| output + runs[output].inputs < sound);
        if let Some(output) = merge.filter(|&output| !runs[output].is_base) {
            return Some(Cleaning::Merge(output));
        } else if let Some(next) = self.cleaning.filter(|at| catalog.values.contains_key(&at.file))
        {
            return Some(Cleaning::Values(next));
        } else if !wants_room {
            return merge.map(Cleaning::Merge);
        }
        let of_tables = merge.map(Cleaning::Merge).or_else(|| {
            (sound == runs.len() && usage.table_garbage_share > 0.0)
                .then_some(Cleaning::BeginMerge(sound))
        });
        let files = catalog.values.iter().filter(|(file, _)| !self.spoiled_values.contains(file));
        let shares = files
            .map(|(&file, counts)| (file, 1.0 - counts.live_bytes as f64 / counts.bytes as f64));
        let to_beat = if of_tables.is_some() { usage.table_garbage_share } else { 0.0 };
        let best = shares.filter(|&(_, share)| share > to_beat).max_by(|a, b| a.1.total_cmp(&b.1));
        best.map(|(file, _)| Cleaning::Values(Address { file, offset: 0 })).or(of_tables)
    }
}

/// The fewest of the newest `runs` that are worth merging.
fn similar_runs(runs: &[Run]) -> Option<usize> {
    let (mut sum, mut largest) = (0, 0);
    let is_enough = |bytes: u64| {
        (sum, largest) = (sum + bytes, largest.max(bytes));
        sum >= MERGE_GROWTH * largest
    };
    runs.iter().map(Run::bytes).position(is_enough).map(|last| last + 1)
}
