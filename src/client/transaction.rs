//! Transactions over several keys.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::update::lost;
use super::{Client, Error, Update, stopped, string_of};
use crate::actors::dlib::{AskSteward, Call, Deadline, Turn, WaitAtSteward, WaitSpan, drafts_of};
use crate::protocol::steward::{Outcome, Purpose, Work};
use crate::protocol::{Draft, Key, Seen, VALUE_CEILING_BYTES};

/// A large transaction gets this much more time for each key, and a microsecond for so many bytes.
const TIME_PER_KEY: Duration = Duration::from_micros(200);
const SLOW_BYTES_PER_US: usize = 4;

impl Client {
    /// Reads and changes `keys` at one moment: all updates take effect or none, and no other write comes
    /// between the values that `function` is shown and those that it leaves.
    ///
    /// `function` gets a value for each key, in their order, and returns an [`Update`] for each, beside
    /// its own result. It may run several times, and only one run counts, so it must have no side
    /// effects. After [`Error::Unknown`] the transaction is whole or absent.
    ///
    /// ```no_run
    /// # async fn example(client: dstore::Client) -> Result<(), dstore::Error> {
    /// use dstore::Update;
    ///
    /// let taken = client.transaction(["stock:7", "cart:42"], |values| match &values[0] {
    ///     Some(item) => (vec![Update::Delete, Update::Put(item.clone())], true),
    ///     None => (vec![Update::Keep, Update::Keep], false),
    /// });
    /// println!("in the cart: {}", taken.await?);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn transaction<R>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        mut function: impl FnMut(&[Option<Bytes>]) -> (Vec<Update>, R),
    ) -> Result<R, Error> {
        let keys = keys.into_iter().map(|name| self.key(name)).collect::<Result<Vec<_>, _>>()?;
        if keys.iter().collect::<BTreeSet<_>>().len() < keys.len() {
            return Err(Error::Invalid("a transaction names a key twice; name each once".into()));
        }
        let more_time = TIME_PER_KEY * keys.len().try_into().unwrap_or(u32::MAX);
        let (deadline, mut purpose) =
            (Instant::now() + self.timeout + more_time, Purpose::TRANSACTION);
        while Instant::now() < deadline {
            let found =
                self.ask_steward(Work::Read { keys: keys.clone(), purpose }, more_time).await?;
            let drafts = drafts_of(found, VALUE_CEILING_BYTES)?;
            let (updates, result) =
                function(&drafts.iter().map(string_of).collect::<Result<Vec<_>, _>>()?);
            let Some(swap) = swap_of(&keys, drafts, updates, purpose)? else { return Ok(result) };
            if self.ask_steward(swap, more_time).await? != Outcome::Changed {
                return Ok(result);
            }
            // The position is as good as a random number, and a simulation can repeat it.
            let salt = deadline.saturating_duration_since(Instant::now()).as_nanos() as u64;
            purpose.reservation = Some(keys[0].position() ^ salt);
        }
        Err(Error::Unavailable("other writers kept changing the transaction's keys".into()))
    }

    /// Has the steward do `work`, within the client's time-out and `more_time`.
    pub(crate) async fn ask_steward(
        &self,
        work: Work,
        more_time: Duration,
    ) -> Result<Outcome, Error> {
        let (bytes, may_write) = (work.bytes(), work.may_write());
        if bytes > VALUE_CEILING_BYTES {
            return Err(Error::Invalid(
                "nothing was applied, since the transaction is too large; split it".into(),
            ));
        }
        let transfer = Duration::from_micros((bytes / SLOW_BYTES_PER_US) as u64);
        let patient = self.with_timeout(self.timeout + more_time + transfer);
        let outcome = patient.call(bytes, |call| AskSteward { work, call }).await;
        outcome.unwrap_or_else(|| if may_write { Err(lost()) } else { stopped() })
    }

    /// Has the steward run a [`Work::Block`]. That takes no turn, since thousands may wait.
    pub(crate) async fn wait_at_steward(
        &self,
        work: Work,
        span: WaitSpan,
    ) -> Result<Outcome, Error> {
        let call = |responder| Call {
            deadline: Deadline::after(self.timeout),
            turn: Turn::Own,
            responder,
        };
        let outcome = self.shared.dlib.ask(|it| WaitAtSteward { work, span, call: call(it) }).await;
        outcome.unwrap_or_else(|_| Err(lost()))
    }
}

/// What stores `updates` unless a key has changed; `None` if they leave all as it is.
fn swap_of(
    keys: &[Key],
    drafts: Vec<Draft>,
    updates: Vec<Update>,
    purpose: Purpose,
) -> Result<Option<Work>, Error> {
    if updates.len() != keys.len() || drafts.len() != keys.len() {
        let (updates, keys) = (updates.len(), keys.len());
        return Err(Error::Invalid(format!(
            "the function returned {updates} updates for {keys} keys; return one for each"
        )));
    }
    let (mut seen, mut writes) = (Vec::new(), Vec::new());
    for ((key, mut draft), update) in keys.iter().zip(drafts).zip(updates) {
        seen.push((key.clone(), Seen::of(&draft)));
        update.apply(&mut draft);
        writes.extend(
            (draft.changed || draft.deleted).then(|| (key.clone(), draft.entry().cloned())),
        );
    }
    Ok((!writes.is_empty()).then_some(Work::Swap { seen, writes, purpose }))
}
