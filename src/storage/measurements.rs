//! The benchmark behind the engine's figures in `docs/formats.md`. It asserts no speed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::{Change, DiskSettings, DiskStorage, Manifest, Priority, Storage};
use crate::protocol::{BrickId, Founding, Key, Membership, Record};
use crate::storage::Records;

const WRITES_PER_COMMIT: u64 = 64;
const READS: u64 = 100_000;

/// The number after `name` in a file of `/proc/self`.
fn counter(file: &str, name: &str) -> u64 {
    let text = std::fs::read_to_string(Path::new("/proc/self").join(file)).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

fn cpu_us() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    time.tv_sec as f64 * 1e6 + time.tv_nsec as f64 / 1e3
}

fn disk_use(path: &Path) -> u64 {
    let below = std::fs::read_dir(path).into_iter().flatten().flatten();
    path.metadata().map_or(0, |own| own.blocks() * 512)
        + below.map(|entry| disk_use(&entry.path())).sum::<u64>()
}

fn key(number: u64) -> Key {
    Key::of(&format!("key:{number:08}"))
}

/// Writes `KEYS` values of `VALUE_BYTES`, overwrites them at random `PASSES` times, and reads some.
#[test]
#[ignore = "a benchmark"]
fn steady_overwrites() {
    let setting =
        |name, usual: f64| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (keys, value_bytes) =
        (setting("KEYS", 320e3) as u64, setting("VALUE_BYTES", 1024.0) as usize);
    let overwrites = (keys as f64 * setting("PASSES", 3.0)) as u64;
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let settings = DiskSettings {
        name: "a",
        new_id: BrickId(1),
        scheme: None,
        cache_bytes: 32 << 20,
        keep_damaged: None,
    };
    let storage = DiskStorage::open(dir.path(), settings).unwrap();
    let membership = Some(Membership::new(Founding::of(3).ledger(), BrickId(1)));
    storage.save_manifest(&Manifest { membership, ..storage.manifest() }).unwrap();

    let (mut peak_bytes, mut longest, mut tidied) = (0, Duration::ZERO, Instant::now());
    let mut before = (0.0, 0);
    for first in (0..keys + overwrites).step_by(WRITES_PER_COMMIT as usize) {
        if first <= keys {
            (before, longest) = ((cpu_us(), counter("io", "wchar:")), Duration::ZERO);
        }
        let number = |time| if time < keys { time } else { random.u64(..keys) };
        let numbers: std::collections::BTreeSet<_> =
            (first..first + WRITES_PER_COMMIT).map(number).collect();
        let change = |number| {
            let mut value = vec![0; value_bytes];
            random.fill(&mut value);
            let record = Record { value: value.into(), ..Record::of((1 << 50) + first, "") };
            Change { key: key(number), record, replaces: storage.head(&key(number)).unwrap() }
        };
        let (changes, began) = (numbers.into_iter().map(change).collect(), Instant::now());
        storage.stage(changes, Priority::NewData).unwrap();
        storage.sync().unwrap();
        longest = longest.max(began.elapsed());
        if tidied.elapsed() > Duration::from_millis(500) {
            storage.tidy().unwrap();
            (peak_bytes, tidied) = (peak_bytes.max(disk_use(dir.path())), Instant::now());
        }
    }
    let live_bytes = storage.totals().bytes as f64;
    let copies = (counter("io", "wchar:") - before.1) as f64
        / (overwrites as f64 * live_bytes / keys as f64);
    let write_us = (cpu_us() - before.0) / overwrites as f64;
    drop(storage);

    let began = Instant::now();
    let storage = DiskStorage::open(dir.path(), settings).unwrap();
    let (restart, before) = (began.elapsed(), cpu_us());
    for _ in 0..READS {
        assert_eq!(storage.get(&key(random.u64(..keys))).unwrap().value.len(), value_bytes);
    }
    println!(
        "{keys} keys of {value_bytes} B: peak disk {:.2} of live, {copies:.1} bytes written for each, \
         {write_us:.1} µs of processor a write and {:.1} a read, longest commit {longest:.0?}, \
         restart {restart:.0?}, peak memory {} MiB",
        peak_bytes as f64 / live_bytes,
        (cpu_us() - before) / READS as f64,
        counter("status", "VmHWM:") >> 10,
    );
}
