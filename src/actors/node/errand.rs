//! A request that one of a node's actors answers in its own time.

use std::sync::Arc;

use actix::Message;
use tokio::sync::Semaphore;

use super::State;
use crate::bridge::Caller;
use crate::protocol::{Refusal, Reply};

/// A request, and whom to answer.
pub struct Errand<R> {
    pub request: R,
    pub caller: Arc<Caller>,
    pub id: u64,
}

impl<R: 'static> Message for Errand<R> {
    type Result = ();
}

impl<R> Errand<R> {
    /// Answers with what `work` makes of it, if one of `places` is free.
    pub(super) fn run<F>(self, state: &State, places: &Arc<Semaphore>, work: impl FnOnce(R) -> F)
    where
        F: Future<Output = Result<Reply, Refusal>> + 'static,
    {
        let Errand { request, caller, id } = self;
        let Ok(place) = places.clone().try_acquire_owned() else {
            return caller.reply(
                id,
                Reply::Refused(Refusal::NotNow("its node has too many requests".into())),
            );
        };
        let working = work(request);
        state.spawn(async move {
            caller.reply(id, working.await.unwrap_or_else(Reply::Refused));
            drop(place);
        });
    }
}
