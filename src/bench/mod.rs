//! A load generator that checks what it reads.
//!
//! It knows nothing else of this crate, so that `bench/etcd` can give another store the very same load.

mod checker;
mod report;
#[cfg(test)]
mod tests;
mod workload;

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use self::checker::Checker;
use self::report::Recorder;
pub use self::report::Report;
use self::workload::Call;
pub use self::workload::Workload;

/// A client whose call has failed does not spin.
const AFTER_ERROR: Duration = Duration::from_millis(5);

/// Why one call counts as failed.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0}")]
    Store(Box<dyn Error>),
    #[error("no answer within --timeout")]
    TimedOut,
}

/// Why there is no report.
#[derive(Debug, thiserror::Error)]
pub enum BenchError {
    #[error("cannot fill the keys: {0}")]
    Fill(CallError),
    #[error(transparent)]
    Histogram(#[from] hdrhistogram::CreationError),
    #[error(transparent)]
    Client(#[from] tokio::task::JoinError),
}

/// One client's way to a store.
pub trait Driver {
    type Error: Error + 'static;

    async fn get(&mut self, key: &str) -> Result<Option<Bytes>, Self::Error>;

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), Self::Error>;
}

struct Run {
    workload: Workload,
    checker: RefCell<Checker>,
    recorder: RefCell<Recorder>,
    /// The keys that have been filled, and then the operations that have been begun.
    taken: Cell<u64>,
}

/// Fills the keys, unless told not to, and measures. Tells `progress` what it does and how far that is.
pub async fn run<D: Driver + 'static>(
    workload: Workload,
    mut drivers: Vec<D>,
    progress: impl Fn(&'static str, f64),
) -> Result<Report, BenchError> {
    let (checker, recorder) =
        (Checker::new(workload.value_size, !workload.no_fill).into(), Recorder::new()?.into());
    let run = std::rc::Rc::new(Run { workload, checker, recorder, taken: Cell::new(0) });
    let workload = &run.workload;
    if !workload.no_fill {
        try_join_all(drivers.iter_mut().map(|driver| run.fill(driver, &progress))).await?;
    }
    run.taken.set(0);
    let began = run.recorder.borrow_mut().begin(workload.duration);
    // A task for each, so that a reply wakes only its own client.
    let clients = drivers.into_iter().zip(0..).map(|(driver, number)| {
        let run = run.clone();
        tokio::task::spawn_local(async move { run.client(driver, number, began).await })
    });
    let show = async {
        loop {
            progress("measuring", began.elapsed().div_duration_f64(workload.duration));
            sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        ended = join_all(clients) => ended.into_iter().collect::<Result<(), _>>()?,
        () = show => {}
    }
    // What was due and never sent has waited at least until now.
    let mut unsent = 0;
    while let Some(due) = run.next_due(began).filter(|_| workload.rate.is_some()) {
        run.recorder.borrow_mut().omit(due);
        unsent += 1;
    }
    let report = run.recorder.borrow().report(workload, unsent);
    Ok(report)
}

impl Run {
    fn take(&self) -> u64 {
        self.taken.replace(self.taken.get() + 1)
    }

    async fn fill(
        &self,
        driver: &mut impl Driver,
        progress: &impl Fn(&'static str, f64),
    ) -> Result<(), BenchError> {
        while let key = self.take()
            && key < self.workload.keys
        {
            let value = self.checker.borrow().first_value(key);
            let written = self.limit(driver.put(&workload::name(key), value)).await;
            written.map_err(BenchError::Fill)?;
            progress("filling", key as f64 / self.workload.keys as f64);
        }
        Ok(())
    }

    /// When the next operation should begin, unless the run is over by then.
    fn next_due(&self, began: Instant) -> Option<Instant> {
        let after = match self.workload.rate {
            Some(rate) => Duration::from_secs_f64(self.take() as f64 / f64::from(rate)),
            None => began.elapsed(),
        };
        (after < self.workload.duration).then(|| began + after)
    }

    async fn client(&self, mut driver: impl Driver, number: u64, began: Instant) {
        let mut choices = self.workload.choices(number);
        while began.elapsed() < self.workload.duration
            && let Some(due) = self.next_due(began)
        {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let (key, call) = choices.next();
            let name = workload::name(key);
            let outcome = async {
                if call != Call::Write {
                    self.read(&mut driver, key, &name).await?;
                }
                if call != Call::Read {
                    let (write, value) = self.checker.borrow_mut().begin_write(key);
                    let written = self.limit(driver.put(&name, value)).await;
                    self.checker.borrow_mut().end_write(key, write, written.is_ok());
                    written?;
                }
                Ok::<_, CallError>(())
            };
            let outcome = outcome.await;
            let has_failed = outcome.is_err();
            // From when it was due: a stall must count against every operation that it held up.
            self.recorder.borrow_mut().record(call, due, outcome);
            if has_failed {
                sleep(AFTER_ERROR).await;
            }
        }
    }

    async fn read(&self, driver: &mut impl Driver, key: u64, name: &str) -> Result<(), CallError> {
        let oldest = self.checker.borrow().oldest_allowed(key);
        let found = self.limit(driver.get(name)).await?;
        if let Err(fault) = self.checker.borrow().check(key, found.as_deref(), oldest) {
            self.recorder.borrow_mut().wrong(format!("{name} {fault}"));
        }
        Ok(())
    }

    async fn limit<T, E: Error + 'static>(
        &self,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, CallError> {
        let outcome =
            timeout(self.workload.timeout, call).await.map_err(|_| CallError::TimedOut)?;
        outcome.map_err(|error| CallError::Store(Box::new(error)))
    }
}
