//! What has happened at a gateway, for `INFO` and the metrics.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::protocol::Draft;
use crate::resp::commands::names::{NAMES, Name};

/// A script can make up error codes.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;
/// The rates are those of this long.
const RATE_WINDOW: Duration = Duration::from_millis(1600);

/// A number that all threads of the gateway add to.
#[derive(Default)]
pub struct Total {
    ever: AtomicUsize,
    at_reset: AtomicUsize,
}

impl Total {
    /// Since the node started, as a metric must be.
    pub fn get(&self) -> usize {
        self.ever.load(Ordering::Relaxed)
    }

    /// Since `CONFIG RESETSTAT`.
    pub fn recent(&self) -> usize {
        self.get().saturating_sub(self.at_reset.load(Ordering::Relaxed))
    }

    /// Returns the new total.
    pub fn add(&self, amount: usize) -> usize {
        self.ever.fetch_add(amount, Ordering::Relaxed) + amount
    }

    fn reset(&self) {
        self.at_reset.store(self.get(), Ordering::Relaxed);
    }
}

#[derive(Default)]
pub struct CommandTotals {
    pub calls: Total,
    pub microseconds: Total,
    /// Those that did not run, which are not among the calls; and those that ran into an error.
    pub rejected: Total,
    pub failed: Total,
}

#[derive(Default)]
pub struct Counters {
    pub connections: Total,
    pub rejected: Total,
    pub failed_logins: Total,
    pub denied: Total,
    pub commands: Total,
    pub error_replies: Total,
    pub input_bytes: Total,
    pub output_bytes: Total,
    pub hits: Total,
    pub misses: Total,
    pub published: Total,
    by_command: std::sync::OnceLock<Vec<CommandTotals>>,
    by_error: Mutex<BTreeMap<String, usize>>,
    /// The commands, the input and the output, at moments of the last [`RATE_WINDOW`].
    samples: Mutex<VecDeque<(Instant, [usize; 3])>>,
}

impl Counters {
    pub fn of(&self, name: &Name) -> &CommandTotals {
        let all = self
            .by_command
            .get_or_init(|| NAMES.iter().map(|_| CommandTotals::default()).collect());
        &all[name.index]
    }

    /// Counts `reads` of a key that was `found` so.
    pub fn note_reads(&self, found: &Draft, reads: usize) {
        if found.entry().is_some() { &self.hits } else { &self.misses }.add(reads);
    }

    pub fn note_error(&self, text: &str) {
        self.error_replies.add(1);
        let is_code = |word: &&str| {
            let is_plain = word.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
            is_plain && (1..=MAX_CODE_BYTES).contains(&word.len())
        };
        let code = text.split(' ').next().filter(is_code).unwrap_or("ERR");
        let mut by_error = self.by_error.lock();
        if by_error.len() < MAX_ERROR_CODES || by_error.contains_key(code) {
            *by_error.entry(code.into()).or_default() += 1;
        }
    }

    pub fn errors(&self) -> BTreeMap<String, usize> {
        self.by_error.lock().clone()
    }

    /// Call often, for the [`rates`](Self::rates).
    pub fn sample(&self) {
        let mut samples = self.samples.lock();
        samples.retain(|(at, _)| at.elapsed() <= RATE_WINDOW);
        samples.push_back((Instant::now(), self.rated()));
    }

    fn rated(&self) -> [usize; 3] {
        [&self.commands, &self.input_bytes, &self.output_bytes].map(Total::get)
    }

    /// The commands, and the bytes of input and of output, in a second.
    pub fn rates(&self) -> [f64; 3] {
        let Some(&(at, then)) = self.samples.lock().front() else { return [0.0; 3] };
        let (now, seconds) = (self.rated(), at.elapsed().as_secs_f64().max(0.1));
        std::array::from_fn(|index| (now[index] - then[index]) as f64 / seconds)
    }

    pub fn reset(&self) {
        let of_clients = [&self.connections, &self.rejected, &self.failed_logins, &self.denied];
        let of_commands =
            [&self.commands, &self.error_replies, &self.hits, &self.misses, &self.published];
        let of_each = self.by_command.get().into_iter().flatten();
        let of_each =
            of_each.flat_map(|one| [&one.calls, &one.microseconds, &one.rejected, &one.failed]);
        let of_bytes = [&self.input_bytes, &self.output_bytes];
        of_clients
            .into_iter()
            .chain(of_commands)
            .chain(of_bytes)
            .chain(of_each)
            .for_each(Total::reset);
        self.by_error.lock().clear();
    }
}
