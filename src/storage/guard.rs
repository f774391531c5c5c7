//! The crate that reads data format 1 asserts things that damage can make untrue. Such a panic becomes an error.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::StorageError;

thread_local! {
    static GUARDED: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn guarded<T>(
    work: impl FnOnce() -> Result<T, StorageError>,
) -> Result<T, StorageError> {
    let outer = GUARDED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    GUARDED.set(outer);
    outcome.unwrap_or_else(|_| {
        Err(StorageError::Damaged("the engine cannot make sense of its files".into()))
    })
}

/// Whether a panic on this thread will be turned into an error, so that a panic hook need not act.
pub fn is_guarded() -> bool {
    GUARDED.get()
}
