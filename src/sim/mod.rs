//! The simulator: the real actors on one thread, under virtual time and seeded faults.
//!
//! A [`World`](world::World) is a cluster to experiment on. [`scenario`] draws a [`plan`], runs
//! its [`workload`] while [`faults`] strike and the disks are under [`audit`], heals the cluster, and
//! checks the [`history`]. A seed replays exactly.

mod audit;
mod backups;
pub mod experiment;
pub mod failure;
mod faults;
mod history;
mod holders;
mod network;
mod plan;
mod redis;
pub mod scenario;
pub mod sickness;
#[cfg(test)]
mod tests;
mod transactions;
mod workload;
mod world;

use std::cell::Cell;
use std::sync::Once;

use self::failure::Failure;

thread_local! {
    static FIRST_PANIC: Cell<Option<String>> = const { Cell::new(None) };
}

/// Runs `experiment` under a clock that jumps ahead whenever every task waits. Fails if any task
/// panicked, which the runtime and the supervisor would otherwise hide.
pub fn in_virtual_time<T>(experiment: impl Future<Output = T>) -> Result<T, Failure> {
    static NOTE_PANICS: Once = Once::new();
    NOTE_PANICS.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            FIRST_PANIC.set(FIRST_PANIC.take().or_else(|| Some(panic.to_string())));
            report(panic);
        }));
    });
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.map_err(Failure::Runtime)?;
    FIRST_PANIC.take();
    let result = actix_rt::System::with_tokio_rt(|| runtime).block_on(experiment);
    FIRST_PANIC.take().map_or(Ok(result), |panic| Err(Failure::Panicked(panic)))
}
