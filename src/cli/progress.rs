//! Progress on stderr: a bar on a terminal, and elsewhere a plain line now and then.

use std::cell::Cell;
use std::io::Write;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::terminal::printable;

const STEPS: u64 = 1000;
const DRAW_EVERY: Duration = Duration::from_millis(100);
const LINE_EVERY: Duration = Duration::from_secs(2);

/// The bar is wiped when this is dropped.
pub struct Progress {
    bar: ProgressBar,
    shown: Cell<Instant>,
}

impl Progress {
    pub fn new() -> Progress {
        let style = ProgressStyle::with_template("{prefix} [{bar:24}] {percent:>3}% {wide_msg}");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
        let bar = ProgressBar::new(STEPS).with_style(style).with_finish(ProgressFinish::AndClear);
        Progress { bar, shown: Cell::new(Instant::now()) }
    }

    /// `done` goes from 0 to 1.
    pub fn show(&self, doing: &'static str, done: f64, detail: impl FnOnce() -> String) {
        if self.shown.get().elapsed() < if self.bar.is_hidden() { LINE_EVERY } else { DRAW_EVERY } {
            return;
        }
        self.shown.set(Instant::now());
        let (done, detail) = (done.clamp(0.0, 1.0), printable(&detail()));
        if self.bar.is_hidden() {
            let line = format!("{doing}: {:.0}% {detail}", 100.0 * done);
            let _ = writeln!(std::io::stderr(), "{}", line.trim_end());
        } else {
            self.bar.set_prefix(doing);
            self.bar.set_message(detail);
            self.bar.set_position((done * STEPS as f64) as u64);
        }
    }
}
