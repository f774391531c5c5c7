//! What the system tells a process: the time, random numbers, and what the process uses.

use std::hash::{BuildHasher, RandomState};
use std::time::UNIX_EPOCH;

/// This machine's own clock.
pub fn unix_us() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}

/// A number that no other process will draw. The standard library seeds it from the system.
pub fn entropy() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

/// This process's memory, where the system tells it.
pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// The processor time that this process has used.
#[cfg(feature = "server")]
pub fn cpu_ms() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    (time.tv_sec * 1000 + time.tv_nsec / 1_000_000) as u64
}

/// The user time and the system time of this process, and those of its children so far, where the system tells.
#[cfg(feature = "server")]
pub fn cpu_times() -> Option<[[std::time::Duration; 2]; 2]> {
    // The user and system time of a process, and those of the children that it has waited for.
    let ticks = |process: &str| {
        let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
        let fields = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(4);
        <[u64; 4]>::try_from(fields.filter_map(|field| field.parse().ok()).collect::<Vec<_>>()).ok()
    };
    let [user, system, mut users, mut systems] = ticks("self")?;
    let running =
        std::fs::read_to_string(format!("/proc/self/task/{}/children", std::process::id()));
    for child in running.unwrap_or_default().split_whitespace().filter_map(ticks) {
        (users, systems) = (users + child[0], systems + child[1]);
    }
    // Linux shows a hundred ticks to the second, whatever its own clock has.
    Some(
        [[user, system], [users, systems]]
            .map(|pair| pair.map(|ticks| std::time::Duration::from_millis(10 * ticks))),
    )
}

/// Takes as many file descriptors as the system allows, and returns how many that is.
#[cfg(feature = "server")]
pub fn raise_file_limit() -> u64 {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
