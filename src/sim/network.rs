//! A network that drops, delays, repeats and reorders frames, and whose links can be cut.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::bridge::local::LocalNetwork;
use crate::bridge::pipe::{Receiver, Sender};
use crate::bridge::{ClientEnd, Frame, Network, Wire, connection};
use crate::protocol::{Endpoint, Op, Reply, Request};

/// A frame that waits at a cut link, as TCP's would, tries again this often.
const RETRANSMIT: Duration = Duration::from_millis(200);

/// A receiver notices this often that a large frame is on its way.
const PROGRESS: Duration = Duration::from_millis(500);

/// What befalls frames between different hosts.
#[derive(Clone, Debug)]
pub struct Weather {
    pub delay_ms: RangeInclusive<u64>,
    pub drop_chance: f64,
    pub duplicate_chance: f64,
    /// The chance of a delay of up to a second, far out of order.
    pub straggle_chance: f64,
}

impl Weather {
    /// Every frame takes 1 ms.
    pub const CALM: Weather =
        Weather { delay_ms: 1..=1, drop_chance: 0.0, duplicate_chance: 0.0, straggle_chance: 0.0 };
}

/// What a fault or a scripted test does to one request.
pub enum Fate {
    Pass,
    #[cfg_attr(not(test), expect(dead_code, reason = "only tests write scripts"))]
    Drop,
    Delay(Duration),
    DelayReply(Duration),
    /// It is not delivered, and its sender gets this reply.
    Forge(Reply),
}

impl Fate {
    /// Of two fates, a request meets the one that keeps it from arriving, or else the first.
    fn or(self, other: Fate) -> Fate {
        match (self, other) {
            (Fate::Pass, fate) | (_, fate @ (Fate::Drop | Fate::Forge(_))) | (fate, _) => fate,
        }
    }
}

/// Given the sending host, the receiving host and the operation.
type Script = Box<dyn FnMut(&str, &str, &Op) -> Fate>;
/// The same for any request.
type Rule = Box<dyn FnMut(&str, &str, &Request) -> Fate>;
/// For how long the replies on one connection are held back, by their ids.
type LateReplies = Rc<RefCell<BTreeMap<u64, Duration>>>;

pub struct SimNetwork {
    pub ports: LocalNetwork,
    pub weather: RefCell<Weather>,
    pub script: RefCell<Option<Script>>,
    rules: RefCell<BTreeMap<u64, Rule>>,
    /// How many faults cut each direction, from one host to another.
    cuts: RefCell<BTreeMap<(String, String), u32>>,
    random: RefCell<fastrand::Rng>,
    started: Instant,
    trace: Cell<u64>,
    /// If set, counts the frames between hosts and their encoded bytes.
    pub meter: Cell<Option<(u64, u64)>>,
    /// If set, the bytes a second that each direction of a connection between hosts carries.
    pub bandwidth: Cell<Option<usize>>,
}

/// One direction of a link is down until this is dropped.
#[must_use]
pub struct Cut(Rc<SimNetwork>, (String, String));

impl Drop for Cut {
    fn drop(&mut self) {
        self.0.cuts.borrow_mut().entry(self.1.clone()).and_modify(|count| *count -= 1);
    }
}

/// A rule decides the fate of requests until this is dropped.
#[must_use]
pub struct Interception(Rc<SimNetwork>, u64);

impl Drop for Interception {
    fn drop(&mut self) {
        self.0.rules.borrow_mut().remove(&self.1);
    }
}

impl SimNetwork {
    pub fn new(seed: u64) -> Rc<SimNetwork> {
        Rc::new(SimNetwork {
            ports: LocalNetwork::default(),
            weather: RefCell::new(Weather::CALM),
            script: RefCell::default(),
            rules: RefCell::default(),
            cuts: RefCell::default(),
            random: RefCell::new(fastrand::Rng::with_seed(seed)),
            started: Instant::now(),
            trace: Cell::new(0),
            meter: Cell::default(),
            bandwidth: Cell::default(),
        })
    }

    /// Plugs in a new process on `host`.
    pub fn attach(self: &Rc<Self>, host: &str) -> Attachment {
        Attachment {
            network: self.clone(),
            host: host.into(),
            dead: CancellationToken::new(),
            fuse: Rc::default(),
        }
    }

    pub fn cut(self: &Rc<Self>, from: &str, to: &str) -> Cut {
        let direction = (from.to_owned(), to.to_owned());
        *self.cuts.borrow_mut().entry(direction.clone()).or_default() += 1;
        Cut(self.clone(), direction)
    }

    /// Shows `rule` each request as it leaves, with the sending host and the receiving one.
    pub fn intercept(
        self: &Rc<Self>,
        rule: impl FnMut(&str, &str, &Request) -> Fate + 'static,
    ) -> Interception {
        let mut rules = self.rules.borrow_mut();
        let number = rules.last_key_value().map_or(0, |(last, _)| last + 1);
        rules.insert(number, Box::new(rule));
        Interception(self.clone(), number)
    }

    fn fate(&self, from: &str, to: &str, request: &Request) -> Fate {
        let scripted = match (request, &mut *self.script.borrow_mut()) {
            (Request::Data(_, op), Some(script)) => script(from, to, op),
            _ => Fate::Pass,
        };
        let mut rules = self.rules.borrow_mut();
        rules.values_mut().map(|rule| rule(from, to, request)).fold(scripted, Fate::or)
    }

    /// A digest of when every frame was delivered.
    pub fn trace(&self) -> u64 {
        self.trace.get()
    }

    fn is_cut(&self, direction: &(String, String)) -> bool {
        self.cuts.borrow().get(direction).is_some_and(|&count| count > 0)
    }

    /// The delay of each copy of a frame that will arrive.
    fn delays(&self, (from, to): &(String, String)) -> Vec<Duration> {
        if from == to {
            return vec![Duration::ZERO];
        }
        let (weather, random) = (self.weather.borrow(), &mut *self.random.borrow_mut());
        let copies = usize::from(random.f64() >= weather.drop_chance)
            + usize::from(random.f64() < weather.duplicate_chance);
        let delay = |_| {
            let extra = if random.f64() < weather.straggle_chance { random.u64(..1000) } else { 0 };
            Duration::from_millis(random.u64(weather.delay_ms.clone()) + extra)
        };
        (0..copies).map(delay).collect()
    }

    /// Carries one direction of a connection. `inspect` may hold a frame back for longer, or drop it.
    async fn relay<T: Wire + Clone>(
        self: Rc<Self>,
        direction: (String, String),
        mut from: Receiver<T>,
        to: Rc<Sender<T>>,
        mut inspect: impl FnMut(&Frame<T>) -> Option<Duration>,
    ) {
        let mut under_way: BTreeMap<(Instant, u64), Frame<T>> = BTreeMap::new();
        let (mut open, mut serial, mut busy_until) = (true, 0, Instant::now());
        let mut progressed = Instant::now();
        while open || !under_way.is_empty() {
            let due = under_way.first_key_value().map(|(&(due, _), _)| due);
            let next_progress = progressed + PROGRESS;
            tokio::select! {
                biased;
                frames = from.recv(), if open => {
                    open = frames.is_some();
                    for frame in frames.into_iter().flatten() {
                        let Some(held) = inspect(&frame) else { continue };
                        let bandwidth = self.bandwidth.get().filter(|_| direction.0 != direction.1);
                        let seconds = bandwidth.map_or(0.0, |rate| frame.body.payload_bytes() as f64 / rate as f64);
                        busy_until = busy_until.max(Instant::now()) + Duration::from_secs_f64(seconds);
                        for delay in self.delays(&direction) {
                            serial += 1;
                            under_way.insert((busy_until + held + delay, serial), frame.clone());
                        }
                    }
                }
                () = async { sleep_until(next_progress).await }, if busy_until > Instant::now() + PROGRESS => {
                    to.note_progress();
                    progressed = Instant::now();
                }
                Some(()) = async { sleep_until(due?).await; Some(()) } => {
                    let Some(((_, serial), frame)) = under_way.pop_first() else { continue };
                    if !self.is_cut(&direction) {
                        self.note(frame.id);
                        if let Some((frames, bytes)) = self.meter.get().filter(|_| direction.0 != direction.1) {
                            let mut encoded = Vec::new();
                            let _ = frame.encode(&mut encoded);
                            self.meter.set(Some((frames + 1, bytes + encoded.len() as u64)));
                        }
                        let _ = to.send(frame);
                    } else if self.random.borrow_mut().u8(..8) > 0 {
                        under_way.insert((Instant::now() + RETRANSMIT, serial), frame);
                    }
                }
            }
        }
        to.close();
    }

    fn note(&self, id: u64) {
        let event = [self.started.elapsed().as_micros() as u64, id].map(u64::to_le_bytes);
        self.trace.update(|trace| xxh3_64_with_seed(event.as_flattened(), trace));
    }
}

/// One process's way onto the network.
#[derive(Clone)]
pub struct Attachment {
    network: Rc<SimNetwork>,
    host: String,
    /// Once cancelled, nothing more leaves the process. What has left is still delivered.
    pub dead: CancellationToken,
    /// If set, the process dies after this many more write requests.
    pub fuse: Rc<Cell<Option<u32>>>,
}

impl Attachment {
    fn inspect(
        &self,
        to: &str,
        frame: &Frame<Request>,
        replies: &Sender<Reply>,
        late_replies: &LateReplies,
    ) -> Option<Duration> {
        if self.dead.is_cancelled() {
            return None;
        }
        let exposes = matches!(&frame.body, Request::Data(_, op) if op.exposes());
        if let Some(left) = self.fuse.get().filter(|_| exposes) {
            self.fuse.set(left.checked_sub(1));
            if left <= 1 {
                self.dead.cancel();
            }
        }
        match self.network.fate(&self.host, to, &frame.body) {
            Fate::Pass => Some(Duration::ZERO),
            Fate::Drop => None,
            Fate::Delay(delay) => Some(delay),
            Fate::DelayReply(delay) => {
                late_replies.borrow_mut().insert(frame.id, delay);
                Some(Duration::ZERO)
            }
            Fate::Forge(body) => replies.send(Frame { id: frame.id, body }).ok().and(None),
        }
    }

    fn connect(&self, to: &Endpoint) -> io::Result<ClientEnd> {
        let service = self.network.ports.connect(to)?;
        let (client, middle) = connection();
        let (there, back) =
            ((self.host.clone(), to.host.clone()), (to.host.clone(), self.host.clone()));
        let (process, to, replies) = (self.clone(), to.host.clone(), Rc::new(middle.outgoing));
        let (network, late_replies) = (self.network.clone(), LateReplies::default());
        let late = late_replies.clone();
        let hold = move |frame: &Frame<Reply>| {
            Some(late.borrow_mut().remove(&frame.id).unwrap_or_default())
        };
        actix_rt::spawn(network.clone().relay(back, service.incoming, replies.clone(), hold));
        let inspect =
            move |frame: &Frame<Request>| process.inspect(&to, frame, &replies, &late_replies);
        actix_rt::spawn(network.relay(there, middle.incoming, Rc::new(service.outgoing), inspect));
        Ok(client)
    }
}

impl Network for Attachment {
    fn dial(&self, to: &Endpoint) -> LocalBoxFuture<'static, io::Result<ClientEnd>> {
        Box::pin(std::future::ready(self.connect(to)))
    }
}
