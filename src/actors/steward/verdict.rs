//! Whether a run counts: it must have had its keys, keep to the limits, and leave what the bricks can take.

use tokio::time::Instant;

use super::cells::Cells;
use super::journal::{ITEM_BYTES, MAX_CHUNKS, size_of_change};
use super::run::Ran;
use super::tools::Tools;
use crate::config::Size;
use crate::protocol::call::Error;
use crate::protocol::steward::{Work, log_key};
use crate::protocol::workspace::Used;
use crate::protocol::{HOLD_BYTES, Key, Kind, Record};
use crate::types::tree;

/// Which limit a transaction is over.
#[derive(Debug, thiserror::Error)]
pub enum OverLimit {
    #[error("uses over {0} keys; split it or raise limits.transaction_keys")]
    Keys(usize),
    #[error("reads, writes and returns over {0}; split it or raise limits.transaction_bytes")]
    Bytes(Size),
    #[error("writes and returns over the {0} that the steward's log takes at once; split it")]
    Log(Size),
    #[error(
        "makes a collection outgrow a record of the fixed engine; use the lsm engine, or a brick.record_size of 8KiB or more"
    )]
    Record,
}

impl From<OverLimit> for Error {
    fn from(limit: OverLimit) -> Error {
        Error::Invalid(format!("nothing was applied, since the transaction {limit}"))
    }
}

/// What becomes of a run.
pub enum Verdict {
    /// It is repeated when it has these keys.
    Lacks(Vec<(Key, bool)>),
    /// It is repeated in a moment.
    Later(Option<Error>),
    Refused(Error),
    Counts(Vec<(Key, Record)>),
}

pub struct Judge<'a> {
    pub tools: &'a Tools,
    pub cells: &'a Cells,
    pub chunk_bytes: usize,
    /// Every key could take new data a moment ago.
    pub is_sound: bool,
}

impl Judge<'_> {
    pub fn judge(&self, work: &Work, ran: &Ran, now: Instant) -> Result<Verdict, Error> {
        let (limits, sizes) = (&self.tools.limits, self.tools.view.limits());
        if ran.used.len() > limits.transaction_keys {
            return Err(OverLimit::Keys(limits.transaction_keys).into());
        }
        let reservation = work.purpose().and_then(|purpose| purpose.reservation);
        let mut lacks = Vec::new();
        for (key, used) in &ran.used {
            let claims =
                used.draft.changed || reservation.is_some() || matches!(work, Work::Put { .. });
            let is_last =
                used.base.as_ref().is_some_and(|base| base.head.version.step >= u64::MAX - 1);
            if !(key.is_users() || key.is_page())
                || (claims && is_last && !matches!(work, Work::Put { .. }))
            {
                return Err(Error::Invalid(
                    "a key is not a client's, or has no version left".into(),
                ));
            } else if self.cells.is_paused(key, claims, reservation, now) {
                return Ok(Verdict::Later(None));
            } else if used.lacks.is_some() || !(used.is_new || self.is_current(key, used)) {
                sizes.check_fit(key, &[0; HOLD_BYTES])?;
                // A hold takes from the room that is kept for deletes.
                if let Some(entry) = used.draft.entry().filter(|_| used.draft.changed)
                    && let Err(why) = self.check_slots(key, entry.kind)
                {
                    return Ok(Verdict::Later(Some(why)));
                }
                lacks.push((key.clone(), used.lacks.unwrap_or(false)));
            }
        }
        if !lacks.is_empty() {
            return Ok(Verdict::Lacks(lacks));
        }
        let (outcome, changes) = (ran.outcome.as_ref().map_err(Error::clone)?, ran.changes(work));
        let logged =
            changes.iter().map(size_of_change).sum::<usize>() + ITEM_BYTES + outcome.bytes();
        if logged > limits.transaction_bytes.0 && !matches!(work, Work::Get { .. }) {
            return Err(OverLimit::Bytes(limits.transaction_bytes).into());
        } else if logged > MAX_CHUNKS * self.chunk_bytes && !changes.is_empty() {
            return Err(OverLimit::Log(Size(MAX_CHUNKS * self.chunk_bytes)).into());
        }
        for (key, record) in &changes {
            if key.is_page() && !tree::pages_fit(sizes.record_bytes) {
                return Err(OverLimit::Record.into());
            }
            sizes.check(key, record.kind, &record.value)?;
            // A result that its slots cannot take would stay in the log.
            if let Err(why) = self.check_slots(key, record.kind) {
                return Ok(Verdict::Later(Some(why)));
            }
        }
        Ok(Verdict::Counts(changes))
    }

    /// Whether `key` is still held, and as it was when the run read it. A script takes a while.
    fn is_current(&self, key: &Key, used: &Used) -> bool {
        let overlay = self.cells.overlay.read();
        overlay.get(key).zip(used.base.as_ref()).is_some_and(|(now, then)| {
            now.is_usable && (now.head.version, now.floor_us) == (then.head.version, then.floor_us)
        })
    }

    fn check_slots(&self, key: &Key, kind: Kind) -> Result<(), Error> {
        if self.is_sound {
            return Ok(());
        }
        self.tools.check_quorum(key)?;
        match kind {
            Kind::Tombstone => Ok(()),
            _ => self.tools.check_room(key).and_then(|()| self.tools.check_room(&log_key())),
        }
    }
}
