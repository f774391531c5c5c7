//! Bounds the large values that are on their way between the gateway and the bricks.
//!
//! A call for a large value waits here for its turn, before its time-out begins. Left to themselves
//! such calls would fill the links and the node's memory, and all run out of time together.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use tokio::sync::{Mutex, OnceCell};

use super::failure::Failure;
use super::pool::{Claim, Pool};
use super::sizes::{Expected, LARGE_BYTES, Sizes};
use crate::client::{Client, PutOptions};
use crate::protocol::Draft;
use crate::protocol::call::Error;
use crate::resp::commands::{self, Operation, Put};
use crate::resp::wire::Value;
use crate::types::Place;
use crate::types::expiry::Expiry;

/// More would not fit in the queues of the links.
const MAX_IN_FLIGHT: usize = 48 << 20;
/// An operation on a value of this size takes long enough to keep other tasks waiting.
const HEAVY_BYTES: usize = 256 << 10;
/// How often a read is tried that fails while large values are arriving.
const READ_ATTEMPTS: usize = 3;

/// So many updates of one key wait as one, since the Dlib makes one proposal of them.
const MAX_GROUP: usize = 16;

/// The room of a group of updates, once they have waited for it; `None` if that was in vain.
type GroupRoom = OnceCell<Option<Claim>>;

/// The latest group of one key's updates, the room that it asks for, and how many have joined it.
struct Group {
    room: Weak<GroupRoom>,
    bytes: usize,
    members: usize,
}

/// A key, and the room that its value takes until it has been worked on.
pub type Fetched = (Draft, Option<Claim>);

pub struct Transfers {
    pub window: Arc<Pool>,
    pub sizes: Sizes,
    /// How many large values have been read.
    arrivals: AtomicUsize,
    heavy_turn: Mutex<()>,
    /// By table and key.
    groups: parking_lot::Mutex<HashMap<(u8, Bytes), Group>>,
}

impl Transfers {
    pub fn new(share: usize) -> Transfers {
        let (sizes, arrivals, heavy_turn, groups) = Default::default();
        Transfers {
            window: Pool::new(share.min(MAX_IN_FLIGHT)),
            sizes,
            arrivals,
            heavy_turn,
            groups,
        }
    }

    pub fn in_flight(&self) -> usize {
        self.window.used()
    }

    /// The size of a key's value if that is likely to be large, and otherwise 0.
    pub async fn large_size(
        &self,
        client: &Client,
        key: &[u8],
        expected: Expected,
    ) -> Result<usize, Error> {
        Ok(match expected {
            Expected::Small => 0,
            Expected::Large(bytes) => bytes,
            Expected::Unsure => {
                let bytes = client.read(key, false).await?.value_bytes;
                self.sizes.note_measured(client.table(), key, bytes);
                if bytes > LARGE_BYTES { bytes } else { 0 }
            }
        })
    }

    /// Waits until a call may move `bytes`.
    async fn admit(&self, bytes: usize) -> Result<Option<Claim>, Failure> {
        if bytes <= LARGE_BYTES {
            return Ok(None);
        }
        Box::pin(self.window.clone().take(bytes, 0)).await.map(Some).ok_or(Failure::OutOfRoom)
    }

    /// The same for an update, which shares its room with others of its key.
    pub async fn admit_update(
        &self,
        table: u8,
        key: &Bytes,
        bytes: usize,
    ) -> Result<Option<Arc<GroupRoom>>, Failure> {
        if bytes <= LARGE_BYTES {
            return Ok(None);
        }
        let (room, bytes) = self.join_group((table, key.clone()), bytes);
        let is_admitted =
            Box::pin(room.get_or_init(|| self.window.clone().take(bytes, 0))).await.is_some();
        is_admitted.then_some(Some(room)).ok_or(Failure::OutOfRoom)
    }

    fn join_group(&self, place: (u8, Bytes), bytes: usize) -> (Arc<GroupRoom>, usize) {
        let mut groups = self.groups.lock();
        if let Some(group) = groups.get_mut(&place)
            && group.members < MAX_GROUP
            && bytes <= group.bytes + group.bytes / 4
            && let Some(room) = group.room.upgrade()
        {
            group.members += 1;
            return (room, group.bytes);
        }
        if groups.len() == groups.capacity() {
            groups.retain(|_, group| group.room.strong_count() > 0);
        }
        let room = Arc::default();
        groups.insert(place, Group { room: Arc::downgrade(&room), bytes, members: 1 });
        (room, bytes)
    }

    /// Reads a key. Before a value is fetched that is known to be large, `prepare` is told its size.
    pub async fn read(
        &self,
        client: &Client,
        key: &[u8],
        wants_value: bool,
        prepare: impl Fn(usize) -> Result<(), Failure>,
    ) -> Result<Fetched, Failure> {
        if !wants_value || self.sizes.expected(client.table(), key) == Expected::Small {
            let arrivals = self.arrivals.load(Relaxed);
            match client.read(key, wants_value).await {
                Ok(draft) if !wants_value || draft.value_bytes <= LARGE_BYTES => {
                    return Ok((draft, None));
                }
                Ok(draft) => {
                    self.note_arrival(client, key, &draft);
                    // Without room, the value is dropped and fetched again in its turn.
                    if let Some(room) = self.window.try_take_within(draft.value_bytes) {
                        return Ok((draft, Some(room)));
                    }
                }
                Err(error) if wants_value && self.was_crowded_out(&error, arrivals) => {}
                Err(error) => return Err(error.into()),
            }
        }
        // Boxed, so that its size is not added to every command's.
        Box::pin(self.read_in_turn(client, key, prepare)).await
    }

    async fn read_in_turn(
        &self,
        client: &Client,
        key: &[u8],
        prepare: impl Fn(usize) -> Result<(), Failure>,
    ) -> Result<Fetched, Failure> {
        let mut attempts = 0;
        loop {
            let arrivals = self.arrivals.load(Relaxed);
            let attempt = async {
                let expected = self.sizes.expected(client.table(), key);
                let bytes = self.large_size(client, key, expected).await?;
                prepare(bytes)?;
                let room = self.admit(bytes).await?;
                let draft = client.read(key, true).await?;
                self.note_arrival(client, key, &draft);
                Ok((draft, room))
            };
            attempts += 1;
            match attempt.await {
                Err(Failure::Store(error))
                    if attempts < READ_ATTEMPTS && self.was_crowded_out(&error, arrivals) => {}
                outcome => return outcome,
            }
        }
    }

    fn note_arrival(&self, client: &Client, key: &[u8], draft: &Draft) {
        self.sizes.note_found(client.table(), key, draft.value_bytes);
        if draft.value_bytes > LARGE_BYTES {
            self.arrivals.fetch_add(1, Relaxed);
        }
    }

    /// Whether a read that began at this count of `arrivals` may have failed only for a crowd of
    /// large values, which nobody knew to be large.
    fn was_crowded_out(&self, error: &Error, arrivals: usize) -> bool {
        matches!(error, Error::Unavailable(_)) && self.arrivals.load(Relaxed) != arrivals
    }

    pub async fn put(&self, client: &Client, key: &[u8], put: &Put) -> Result<(), Failure> {
        let span = |ms: i64| Duration::from_millis(ms.unsigned_abs());
        let options = match put.expiry {
            None => PutOptions::new(),
            Some(Expiry::After(ms)) => PutOptions::new().expire_after(span(ms)),
            Some(Expiry::AtUnix(ms)) => PutOptions::new().expire_at(UNIX_EPOCH + span(ms)),
        };
        let _room = self.admit(put.value.len()).await?;
        self.sizes.note(client.table(), key, put.value.len());
        Ok(client.put_with(key, put.value.clone(), options).await?)
    }

    /// Applies an operation. Heavy ones go one at a time, and before each the thread's other tasks
    /// get a turn, since those may be the node's beacons and probes.
    pub async fn apply(
        &self,
        operation: &Operation,
        draft: &mut Draft,
    ) -> Result<Value, commands::Error> {
        let value_bytes = draft.entry().map_or(0, |entry| entry.value.len());
        if value_bytes < HEAVY_BYTES && !matches!(operation, Operation::Bulky(_)) {
            return operation
                .apply(&mut Place::alone(draft))
                .map(|reply| reply.cut_from(value_bytes));
        }
        let _turn = Box::pin(self.heavy_turn.lock()).await;
        tokio::task::yield_now().await;
        operation.apply(&mut Place::alone(draft)).map(|reply| reply.cut_from(value_bytes))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use futures_util::future::join_all;

    use super::*;
    use crate::protocol::{ClusterTime, Head};
    use crate::types::string;

    /// How many turns another task of the thread gets while 50 operations are applied at once.
    fn turns_of_another_task(value_bytes: usize) -> usize {
        actix_rt::System::new().block_on(async {
            let (transfers, turns) = (Transfers::new(1 << 20), Rc::new(Cell::new(0)));
            let counted = turns.clone();
            actix_rt::spawn(async move {
                loop {
                    counted.update(|turns| turns + 1);
                    tokio::task::yield_now().await;
                }
            });
            let time = ClusterTime { early_us: 0, late_us: 0 };
            let mut draft = Draft::new(Head::ABSENT, Default::default(), time, usize::MAX);
            string::set(&mut draft, vec![0; value_bytes].into(), None);
            let operation = Operation::read(|_| Ok(Value::OK));
            let apply = async |_| transfers.apply(&operation, &mut draft.clone()).await.unwrap();
            join_all((0..50).map(apply)).await;
            turns.get()
        })
    }

    #[tokio::test(start_paused = true)]
    async fn updates_of_one_key_share_their_room_up_to_the_size_of_a_group() {
        let (transfers, key, bytes) = (Transfers::new(1 << 20), Bytes::from("k"), 1 << 20);
        let group = join_all((0..MAX_GROUP).map(|_| transfers.admit_update(0, &key, bytes))).await;
        assert!(group.iter().all(Result::is_ok) && transfers.in_flight() == bytes);
        assert!(transfers.admit_update(0, &key, bytes).await.is_err());
        drop(group);
        assert_eq!(transfers.in_flight(), 0);
    }

    #[test]
    fn other_tasks_run_between_heavy_operations_and_light_ones_never_yield() {
        assert!(turns_of_another_task(HEAVY_BYTES) >= 50);
        assert_eq!(turns_of_another_task(HEAVY_BYTES - 1), 0);
    }
}
