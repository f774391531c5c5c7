//! The simulator: the real actors on one thread, under virtual time and seeded faults.
//!
//! A [`World`](world::World) is a cluster to experiment on. [`scenario`] runs a [`workload`] on one
//! while [`faults`] strike, heals it, and checks the [`history`]. A seed replays exactly.

pub mod experiment;
mod faults;
mod history;
mod holders;
mod network;
mod redis;
mod reshaping;
pub mod scenario;
#[cfg(test)]
mod tests;
mod workload;
mod world;

use std::cell::Cell;
use std::sync::Once;

thread_local! {
    static PANICS: Cell<u64> = const { Cell::new(0) };
}

/// Runs `experiment` under a clock that jumps ahead whenever every task waits. Fails if any task
/// panicked, which the runtime and the supervisor would otherwise hide.
pub fn in_virtual_time<T>(experiment: impl Future<Output = T>) -> Result<T, String> {
    static COUNT_PANICS: Once = Once::new();
    COUNT_PANICS.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            report(panic);
        }));
    });
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.map_err(|error| error.to_string())?;
    let before = PANICS.get();
    let result = actix_rt::System::with_tokio_rt(|| runtime).block_on(experiment);
    if PANICS.get() == before { Ok(result) } else { Err("an actor panicked".into()) }
}
