//! The calling side of a connection: many requests in flight, and reconnects with back-off.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::pipe::{Receiver, SendError, Sender};
use super::{ClientEnd, ClusterCell, Frame, Network, login};
use crate::protocol::{Endpoint, Format, Hello, Refusal, Reply, Request};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_millis(10);
/// Short, because it adds to the time that a rebooted brick goes unused.
const LAST_RETRY: Duration = Duration::from_millis(200);
const MAX_IN_FLIGHT: usize = 1 << 16;
const TICK: Duration = Duration::from_secs(1);
/// A connection that is silent for this many ticks is given up. Ticks are counted rather than
/// time measured, so that a pause of our own does not count against the peer.
const SILENT_TICKS: u32 = 8;
/// A quiet link looks at itself only this often. It pings after two of these, which must be less than
/// the time after which the other side hangs up.
const QUIET_TICK: Duration = Duration::from_secs(25);
/// A request that got no reply in this time is forgotten.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

/// Why a link has no connection, or did not take a request.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LinkError {
    #[error("not connected yet")]
    NotYet,
    #[error("{0}")]
    Handshake(Arc<io::Error>),
    #[error("the connection closed")]
    Closed,
    #[error("it stopped answering")]
    Silent,
    #[error("overloaded, too many requests to it are waiting")]
    Overloaded,
    #[error("that needs format {needed}, and it speaks only {agreed}; upgrade it")]
    TooOld { needed: Format, agreed: Format },
    #[error("the link to it panicked")]
    Panicked,
}

/// A reply on its way. An error means that the request may or may not have arrived.
pub type Pending = oneshot::Receiver<Reply>;

struct Connection {
    format: Format,
    requests: Sender<Request>,
    last_id: u64,
    in_flight: BTreeMap<u64, InFlight>,
}

struct InFlight {
    sent: Instant,
    is_data: bool,
    waiter: oneshot::Sender<Reply>,
}

struct Shared {
    /// The connection, or why there is none.
    state: RefCell<Result<Connection, LinkError>>,
    changed: Notify,
    /// How many data requests have been answered lately, and how long they took together.
    answered: Cell<(u32, Duration)>,
    /// When a large reply was last seen to be on its way.
    transferring: Cell<Instant>,
    is_quiet: Cell<bool>,
}

/// Keeps one connection to an endpoint open until it is dropped.
pub struct Link {
    shared: Rc<Shared>,
    _task: AbortOnDropHandle<()>,
}

impl Link {
    /// `seed` spreads the retries of different links.
    pub fn new(network: Rc<dyn Network>, to: Endpoint, cluster: ClusterCell, seed: u64) -> Link {
        let state = RefCell::new(Err(LinkError::NotYet));
        let shared = Rc::new(Shared {
            state,
            changed: Notify::new(),
            answered: Cell::default(),
            transferring: Cell::new(Instant::now()),
            is_quiet: Cell::new(false),
        });
        let task = actix_rt::spawn(shared.clone().maintain(network, to, cluster, seed));
        Link { shared, _task: AbortOnDropHandle::new(task) }
    }

    /// Sends a request. An error means that it was certainly not sent.
    pub fn call(&self, request: Request) -> Result<Pending, LinkError> {
        self.shared.call(request)
    }

    /// A quiet link seldom pings, and so takes longer to notice a peer that is gone without a word.
    pub fn set_quiet(&self, is_quiet: bool) {
        self.shared.is_quiet.set(is_quiet);
    }

    /// Whether the link is connected, or why not.
    pub fn health(&self) -> Result<(), LinkError> {
        self.shared.state.borrow().as_ref().map(|_| ()).map_err(LinkError::clone)
    }

    /// The format that the two sides have agreed on, while the link is connected.
    pub fn format(&self) -> Option<Format> {
        self.shared.state.borrow().as_ref().ok().map(|connection| connection.format)
    }

    /// When a large reply, which holds up all behind it, was last seen to be on its way.
    pub fn last_transfer(&self) -> Instant {
        self.shared.transferring.get()
    }

    /// The requests that have no reply yet.
    pub fn in_flight(&self) -> usize {
        self.shared.state.borrow().as_ref().map_or(0, |connection| connection.in_flight.len())
    }

    /// Whether a request has had no reply for `time`.
    pub fn has_waited(&self, time: Duration) -> bool {
        let state = self.shared.state.borrow();
        let oldest =
            state.as_ref().ok().and_then(|connection| connection.in_flight.values().next());
        oldest.is_some_and(|request| request.sent.elapsed() >= time)
    }

    /// How many data requests were answered since the last call, and how long they took together.
    /// That includes those for which no caller waited any more.
    pub fn take_answered(&self) -> (u32, Duration) {
        self.shared.answered.take()
    }

    /// Waits for the link to go up or down. For one waiter, who misses no change.
    pub async fn changed(&self) {
        self.shared.changed.notified().await;
    }
}

impl Shared {
    fn call(&self, body: Request) -> Result<Pending, LinkError> {
        let mut state = self.state.borrow_mut();
        let connection = state.as_mut().map_err(|why| why.clone())?;
        check_format(&body, connection.format)?;
        let (id, is_data) = (connection.last_id + 1, matches!(body, Request::Data(..)));
        let sent = match connection.in_flight.len() {
            MAX_IN_FLIGHT.. => Err(SendError::Full),
            _ => connection.requests.send(Frame { id, body }),
        };
        sent.map_err(|error| match error {
            SendError::Full => LinkError::Overloaded,
            SendError::Closed => LinkError::Closed,
        })?;
        let (sender, pending) = oneshot::channel();
        connection.last_id = id;
        connection.in_flight.insert(id, InFlight { sent: Instant::now(), is_data, waiter: sender });
        Ok(pending)
    }

    fn set(&self, state: Result<Connection, LinkError>) {
        drop(self.state.replace(state));
        self.changed.notify_one();
    }

    async fn maintain(
        self: Rc<Self>,
        network: Rc<dyn Network>,
        to: Endpoint,
        cluster: ClusterCell,
        seed: u64,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut retry = FIRST_RETRY;
        loop {
            let connection = async {
                let (end, format) =
                    match handshake(&*network, &to, Hello::new(cluster.get().copied())).await {
                        Ok(end) => end,
                        Err(error) => return LinkError::Handshake(error.into()),
                    };
                let (requests, in_flight) = (end.outgoing, BTreeMap::new());
                self.set(Ok(Connection { format, requests, last_id: 0, in_flight }));
                let since = Instant::now();
                let why = self.receive(end.incoming).await;
                if since.elapsed() > LAST_RETRY {
                    retry = FIRST_RETRY;
                }
                why
            };
            // Nothing watches this task, so a panic must cost no more than the connection.
            let ended = AssertUnwindSafe(connection).catch_unwind().await;
            self.set(Err(ended.unwrap_or(LinkError::Panicked)));
            sleep(retry.mul_f64(0.5 + random.f64() / 2.0)).await;
            retry = LAST_RETRY.min(retry * 2);
        }
    }

    /// Hands out replies until the connection ends, and says why it did.
    async fn receive(&self, mut replies: Receiver<Reply>) -> LinkError {
        let mut ticks = interval_at(Instant::now() + TICK, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut silent_ticks, mut rests) = (0, false);
        loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    silent_ticks += 1;
                    if replies.take_progress() {
                        self.transferring.set(Instant::now());
                        // The peer is not silent, but it still needs the ping to hear from us.
                        silent_ticks = 2;
                    }
                    if silent_ticks >= SILENT_TICKS {
                        return LinkError::Silent;
                    } else if silent_ticks > 1 {
                        let _ = self.call(Request::Ping);
                    }
                    self.forget_unanswered();
                    rests = silent_ticks == 1 && self.is_quiet.get();
                    if rests {
                        ticks.reset_after(QUIET_TICK);
                    }
                }
                frames = replies.recv() => {
                    let Some(frames) = frames else { return LinkError::Closed };
                    silent_ticks = 0;
                    if rests && !self.is_quiet.get() {
                        rests = false;
                        ticks.reset();
                    }
                    self.deliver(frames);
                }
            }
        }
    }

    fn deliver(&self, frames: Vec<Frame<Reply>>) {
        let Ok(connection) = &mut *self.state.borrow_mut() else { return };
        let now = Instant::now();
        for frame in frames {
            if let Some(InFlight { sent, is_data, waiter }) = connection.in_flight.remove(&frame.id)
            {
                if is_data {
                    self.answered.update(|(count, time)| {
                        (count.saturating_add(1), time.saturating_add(now - sent))
                    });
                }
                let _ = waiter.send(frame.body);
            }
        }
    }

    fn forget_unanswered(&self) {
        if let Ok(connection) = &mut *self.state.borrow_mut() {
            let waiting_since = |request: &InFlight| request.sent.max(self.transferring.get());
            connection
                .in_flight
                .retain(|_, request| waiting_since(request).elapsed() < REPLY_TIMEOUT);
        }
    }
}

async fn handshake(
    network: &dyn Network,
    to: &Endpoint,
    ours: Hello,
) -> io::Result<(ClientEnd, Format)> {
    let attempt = async {
        let mut end = network.dial(to).await?;
        match exchange(&mut end, 0, Request::Hello(ours)).await {
            Some(Reply::Hello(theirs)) => {
                ours.agree(&theirs).map(|format| (end, format)).map_err(io::Error::other)
            }
            Some(Reply::Refused(Refusal::Denied(why))) => Err(login::denied(why)),
            _ => Err(io::Error::other("it hung up during the handshake")),
        }
    };
    timeout(HANDSHAKE_TIMEOUT, attempt).await.map_err(|_| silence())?
}

fn check_format(request: &Request, agreed: Format) -> Result<(), LinkError> {
    let needed = request.needs();
    if needed <= agreed { Ok(()) } else { Err(LinkError::TooOld { needed, agreed }) }
}

fn silence() -> io::Error {
    io::Error::other("it does not answer")
}

async fn exchange(end: &mut ClientEnd, id: u64, body: Request) -> Option<Reply> {
    end.outgoing.send(Frame { id, body }).ok()?;
    loop {
        if let Some(frame) = end.incoming.recv().await?.into_iter().find(|frame| frame.id == id) {
            return Some(frame.body);
        }
    }
}

/// Makes one request on a connection of its own, to a peer of any cluster. Wrong credentials are
/// an error of the kind [`PermissionDenied`](io::ErrorKind::PermissionDenied).
pub async fn call_once(
    network: &dyn Network,
    to: &Endpoint,
    request: Request,
    time_limit: Duration,
) -> io::Result<Reply> {
    let (mut end, format) = handshake(network, to, Hello::new(None)).await?;
    if let Err(why) = check_format(&request, format) {
        return Ok(Reply::Refused(Refusal::Invalid(format!("{to}: {why}"))));
    }
    match timeout(time_limit, exchange(&mut end, 1, request)).await.map_err(|_| silence())? {
        Some(Reply::Refused(Refusal::Denied(why))) => Err(login::denied(why)),
        reply => reply.ok_or_else(|| io::Error::other("the connection closed")),
    }
}
