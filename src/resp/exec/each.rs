//! Work on many keys at once.

use std::cell::Cell;

use futures_util::stream::{self, Stream, StreamExt};

use super::failure::Failure;

/// How many keys of one command are worked on at once.
const CONCURRENT_KEYS: usize = 128;

/// Does `work` for several items at once, and yields the results as they come.
pub fn concurrently<I: IntoIterator, F: Future>(
    items: I,
    work: impl FnMut(I::Item) -> F,
) -> impl Stream<Item = F::Output> {
    stream::iter(items).map(work).buffer_unordered(CONCURRENT_KEYS)
}

/// Runs writes, and counts them. After an error it starts no more, but lets the running ones end,
/// so that its own error is true and the next command on those keys comes after them.
pub async fn write_each<I: IntoIterator, F: Future<Output = Result<(), Failure>>>(
    items: I,
    write: impl FnMut(I::Item) -> F,
) -> Result<usize, Failure> {
    let failed = Cell::new(false);
    let mut results = concurrently(items.into_iter().take_while(|_| !failed.get()), write);
    let (mut may_have_applied, mut first_failure) = (0, None);
    while let Some(result) = results.next().await {
        may_have_applied += usize::from(result.as_ref().err().is_none_or(Failure::is_in_doubt));
        if let Err(failure) = result {
            failed.set(true);
            first_failure.get_or_insert(failure);
        }
    }
    match first_failure {
        None => Ok(may_have_applied),
        Some(failure) if may_have_applied == usize::from(failure.is_in_doubt()) => Err(failure),
        Some(failure) => Err(Failure::Partial(Box::new(failure))),
    }
}
