//! Takes calls to the steward, and sends each again until it is answered.
//!
//! A call keeps its name through all its copies, so the steward, or its successor, runs it once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::deadline::{Deadline, WaitSpan};
use super::route::Route;
use crate::actors::beacon::{ClusterView, Unreachable};
use crate::bridge::LinkError;
use crate::protocol::call::{Cookie, Error};
use crate::protocol::format::{Feature, NotEnabled};
use crate::protocol::steward::{
    Answer, Answered, Call, Outcome, StewardReply, StewardRequest, Work, log_key,
};
use crate::protocol::{CallId, Reply, Rgid, Version};

const RETRY: Duration = Duration::from_millis(10);
/// An unanswered call is sent again after this share of its time-out.
const RESEND_DIVISOR: u32 = 4;
/// The steward keeps a reply until the next call says that it has come. Of a larger one it is told at once.
const LARGE_REPLY_BYTES: usize = 16 << 10;
/// Further answered calls are covered once all before them are.
const MAX_ANSWERED: usize = 4096;

pub struct Courier {
    view: ClusterView,
    /// The name of the node that this Dlib is part of.
    own: Option<String>,
    origin: u64,
    next_serial: Cell<u64>,
    open: RefCell<BTreeSet<u64>>,
    /// The calls that have ended since the steward was last told.
    answered: RefCell<Vec<u64>>,
    route: RefCell<Option<Rc<Route>>>,
    /// One call looks for the steward, for all.
    finding: Mutex<()>,
}

/// A call under one name.
struct Delivery<'a> {
    courier: &'a Courier,
    serial: u64,
    /// The log's end before it was first sent, and the latest steward that it has gone to.
    sent: Option<(u64, Version)>,
}

/// Counts a call's size on its route.
struct Load<'a>(&'a Route, usize);

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.bytes.update(|bytes| bytes - self.1);
    }
}

impl Courier {
    pub fn new(view: ClusterView, own: Option<String>) -> Courier {
        let (next_serial, open, answered, route, finding) = Default::default();
        Courier {
            origin: view.host.random(..),
            view,
            own,
            next_serial,
            open,
            answered,
            route,
            finding,
        }
    }

    /// Has the steward do `work`, exactly once unless the error says otherwise.
    pub async fn submit(&self, work: Work, deadline: Deadline) -> Result<Outcome, Error> {
        self.submit_for(work, None, deadline).await
    }

    /// The same, where a [`Work::Block`] has a `span`.
    pub async fn submit_for(
        &self,
        work: Work,
        span: Option<&WaitSpan>,
        deadline: Deadline,
    ) -> Result<Outcome, Error> {
        if let Err(why) = self.view.check_enabled(Feature::Transactions)
            && matches!(&why, NotEnabled::Behind { older, .. } if !older.is_empty())
        {
            return Err(Error::Invalid(why.to_string()));
        }
        loop {
            let serial = self.next_serial.replace(self.next_serial.get() + 1);
            self.open.borrow_mut().insert(serial);
            let mut call = Delivery { courier: self, serial, sent: None };
            let answer = timeout_at(deadline.at, call.deliver(&work, span, deadline)).await;
            let is_in_doubt = call.sent.is_some() && work.may_write();
            drop(call);
            let reason = match answer {
                Ok(Answer::Done(outcome)) => {
                    if outcome.bytes() > LARGE_REPLY_BYTES && work.may_write() {
                        self.tell_answered();
                    }
                    return Ok(outcome);
                }
                Ok(Answer::Invalid(why)) => return Err(Error::Invalid(why)),
                Ok(Answer::Unavailable(why)) => return Err(Error::Unavailable(why)),
                Ok(Answer::Spent) => continue,
                Ok(Answer::Forgotten) => "it took so long that its receipt is gone".into(),
                Err(_) => self.why_silent(deadline),
            };
            let random = || self.view.host.random(..);
            return Err(match is_in_doubt {
                true => Error::Unknown { reason, cookie: Cookie(CallId(random(), random())) },
                false => Error::Unavailable(reason),
            });
        }
    }

    fn why_silent(&self, deadline: Deadline) -> String {
        if let Err(why) = self.view.check_enabled(Feature::Transactions) {
            return why.to_string();
        }
        let absentees = self.view.absentees(Rgid::around(log_key().position(), u8::MAX), None);
        format!(
            "no steward answered within {}{}; see `dstore status`",
            humantime::format_duration(Duration::from_millis(deadline.timeout.as_millis() as u64)),
            absentees.map(|why| format!(", and its log lacks {why}")).unwrap_or_default()
        )
    }

    /// A route to a steward whose ballot is at least `ballot`. An earlier one could refuse a call that
    /// a later one has done.
    async fn route(&self, ballot: Version) -> Rc<Route> {
        let fit = || {
            let route = self.route.borrow();
            route.clone().filter(|route| route.is_fresh() && route.office.ballot >= ballot)
        };
        if let Some(route) = fit() {
            return route;
        }
        let _alone = self.finding.lock().await;
        let last = self.route.borrow().clone();
        if let Some(last) = last.as_ref().filter(|_| fit().is_none()) {
            last.renew().await;
        }
        let lost = last.as_deref().filter(|last| last.lost.is_cancelled());
        let mut pause = Duration::ZERO;
        loop {
            if let Some(route) = fit() {
                return route;
            } else if !pause.is_zero() {
                sleep(pause).await;
            }
            if let Some(found) =
                Route::find(&self.view, self.origin, self.own.as_deref(), lost).await
            {
                self.route.replace(Some(Rc::new(found)));
            }
            pause = RETRY;
        }
    }

    fn take_answered(&self) -> Answered {
        let below = self.open.borrow().first().copied().unwrap_or(self.next_serial.get());
        let mut serials = self.answered.take();
        serials.retain(|&serial| serial >= below);
        Answered { origin: self.origin, below, serials }
    }

    fn tell_answered(&self) {
        if let Some(route) = &*self.route.borrow() {
            let _ = route.send(StewardRequest::Answered(self.take_answered()), RETRY);
        }
    }
}

impl Delivery<'_> {
    async fn deliver(
        &mut self,
        work: &Work,
        span: Option<&WaitSpan>,
        deadline: Deadline,
    ) -> Answer {
        loop {
            let route = self.courier.route(self.sent.map_or(Version::ZERO, |sent| sent.1)).await;
            let since = self.sent.map_or(route.log_end.get(), |sent| sent.0);
            let time = deadline.at.saturating_duration_since(Instant::now());
            let (mut copy, waits) = (work.clone(), span.map_or(Duration::ZERO, WaitSpan::left));
            if let Work::Block { wait, .. } = &mut copy {
                wait.for_ms = waits.as_micros().div_ceil(1000) as u32;
            }
            let cut_short =
                span.filter(|_| !waits.is_zero()).map(|span| span.cut_short.cancelled());
            let call = Call {
                sitting: route.office.sitting,
                serial: self.serial,
                since,
                // The last of its time is for the answer.
                time_limit_ms: time.saturating_sub(deadline.timeout / 8).as_millis() as u32,
                answered: self.courier.take_answered(),
                work: copy,
            };
            let pending = match route.send(StewardRequest::Call(call), time) {
                Ok(pending) => pending,
                Err(why) => {
                    if !matches!(why, Unreachable::Link(LinkError::Overloaded)) {
                        route.lost.cancel();
                    }
                    sleep(RETRY).await;
                    continue;
                }
            };
            self.sent = Some((since, route.office.ballot));
            let load = Load(&route, if span.is_some() { 0 } else { work.bytes() });
            route.bytes.update(|bytes| bytes + load.1);
            let reply = tokio::select! {
                biased;
                reply = pending => reply,
                () = route.watch() => continue,
                Some(()) = OptionFuture::from(cut_short) => continue,
                () = sleep(waits + deadline.timeout / RESEND_DIVISOR) => continue,
            };
            match reply {
                Ok(Reply::Steward(reply)) => match *reply {
                    StewardReply::Answer { answer, log_end } => {
                        route.hear(log_end);
                        return answer;
                    }
                    _ => route.lost.cancel(),
                },
                Ok(_) => sleep(RETRY).await,
                Err(_) => route.lost.cancel(),
            }
        }
    }
}

impl Drop for Delivery<'_> {
    fn drop(&mut self) {
        self.courier.open.borrow_mut().remove(&self.serial);
        let mut answered = self.courier.answered.borrow_mut();
        if answered.len() < MAX_ANSWERED {
            answered.push(self.serial);
        }
    }
}
