//! Atomic updates.

use std::time::Duration;

use bytes::Bytes;

use super::{Client, Cookie, Error, STOPPED, string_of};
use crate::actors::dlib::{self, Expiry, Function, Yielded};
use crate::protocol::{Draft, Entry, Key, Kind};

/// What the function of a [`Client::update`] or a [`Client::transaction`] does to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// Leaves it as it is.
    Keep,
    /// Stores this value. The key keeps its expiry, if it has one.
    Put(Bytes),
    /// Stores this value, to expire after this long.
    PutFor(Bytes, Duration),
    /// Deletes it.
    Delete,
}

impl Update {
    pub(super) fn apply(self, draft: &mut Draft) {
        match self {
            Update::Keep => {}
            Update::Put(value) => draft.set_value(Kind::String, value),
            Update::PutFor(value, span) => {
                let expires_at_ms = Some(Expiry::After(span).unix_ms(draft.time));
                draft.set(Some(Entry { kind: Kind::String, value, expires_at_ms }));
            }
            Update::Delete => draft.set(None),
        }
    }
}

impl Client {
    /// Changes `key` atomically: no other write takes effect between the value that `function` is
    /// shown and the one that it leaves. Returns what `function` does beside its [`Update`].
    ///
    /// `function` may run several times, and only one run counts, so it must have no side effects.
    /// It runs on the client's own thread, and must not block.
    ///
    /// ```no_run
    /// # async fn example(client: dstore::Client) -> Result<(), dstore::Error> {
    /// use dstore::Update;
    ///
    /// let visits = client.update("visits", |old| {
    ///     let count = old.and_then(|old| str::from_utf8(old).ok()?.parse().ok()).unwrap_or(0u64) + 1;
    ///     (Update::Put(count.to_string().into()), count)
    /// });
    /// println!("visit number {}", visits.await?);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn update<R: Send + 'static>(
        &self,
        key: impl AsRef<[u8]>,
        function: impl Fn(Option<&Bytes>) -> (Update, R) + Send + 'static,
    ) -> Result<R, Error> {
        let run = move |mut draft: Draft| {
            let old = string_of(&draft)?;
            let (update, reply) = function(old.as_ref());
            update.apply(&mut draft);
            Ok((draft, reply))
        };
        self.transact(key, 0, move |draft| std::future::ready(run(draft))).await
    }

    /// Replaces the value of `key` with `new` if it is `expected`, and says whether it did. `None`
    /// stands for an absent key on both sides. The key keeps its expiry.
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Result<bool, Error> {
        let swap = move |old: Option<&Bytes>| match old == expected.as_ref() {
            true => (new.clone().map_or(Update::Delete, Update::Put), true),
            false => (Update::Keep, false),
        };
        self.update(key, swap).await
    }

    /// An update of a key of any kind, by a function that holds about `bytes` and may wait.
    pub(crate) async fn transact<
        R: Send + 'static,
        F: Future<Output = Result<(Draft, R), Error>> + 'static,
    >(
        &self,
        key: impl AsRef<[u8]>,
        bytes: usize,
        function: impl Fn(Draft) -> F + Send + 'static,
    ) -> Result<R, Error> {
        self.transact_or_yield(key, bytes, false, function).await?.ok_or_else(lost)
    }

    /// The same. If it `yields` and the key is held, nothing is done and the result is `None`.
    pub(crate) async fn transact_or_yield<
        R: Send + 'static,
        F: Future<Output = Result<(Draft, R), Error>> + 'static,
    >(
        &self,
        key: impl AsRef<[u8]>,
        bytes: usize,
        yields: bool,
        function: impl Fn(Draft) -> F + Send + 'static,
    ) -> Result<Option<R>, Error> {
        self.transact_on(self.key(key)?, bytes, yields, function).await
    }

    /// The same for any key, also one of the cluster's own.
    pub(crate) async fn transact_on<
        R: Send + 'static,
        F: Future<Output = Result<(Draft, R), Error>> + 'static,
    >(
        &self,
        key: Key,
        bytes: usize,
        yields: bool,
        function: impl Fn(Draft) -> F + Send + 'static,
    ) -> Result<Option<R>, Error> {
        let function: Function = Box::new(move |draft| {
            let running = function(draft);
            Box::pin(async { running.await.map(|(draft, reply)| (draft, Box::new(reply) as _)) })
        });
        let updated = self.call(bytes, |call| dlib::Update { key, function, yields, call });
        match updated.await.ok_or_else(lost)??.downcast::<R>() {
            Ok(reply) => Ok(Some(*reply)),
            Err(other) if other.is::<Yielded>() => Ok(None),
            Err(_) => Err(lost()),
        }
    }
}

pub(super) fn lost() -> Error {
    Error::Unknown { reason: STOPPED.into(), cookie: Cookie::random() }
}
