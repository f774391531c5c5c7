//! The roster actor: knows which nodes have a gateway that serves, so that Redis clients can be sent there.
//!
//! It goes by the beacons. But a client that asks has often just lost a node, sooner than beacons show
//! it. So its question is answered after a roll call, which a frozen node misses.

mod list;
mod other;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use actix::{Context, Handler};
use futures_util::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

use self::list::{CONNECT_TIME, Hosts, MAX_OTHERS};
pub use self::list::{Entry, List};
use self::other::{Other, ROLL_TIMEOUT};
use super::beacon::ClusterView;
use super::supervision::{
    Mailbox, Published, Publisher, Responder, Scope, Supervisor, Tick, supervised,
};
use crate::bridge::ReplyTo;
use crate::protocol::gateway::{Card, GatewayReply, RollCall};
use crate::protocol::{Endpoint, Reply};

/// The least time between two roll calls. One does for all the questions that came before it.
const ROLL_PAUSE: Duration = Duration::from_millis(5);
const MAX_HOSTS: usize = 1024;
/// Nodes that were last heard within this long of each other were lost to the same cut.
const SAME_CUT: Duration = Duration::from_secs(3);

/// Where Redis clients reach a node.
#[derive(Clone)]
pub struct Ports {
    /// Without one, the address by which the other nodes know it.
    pub announced: Option<Endpoint>,
    pub cluster_port: Option<u16>,
}

pub struct Roster {
    scope: Scope<Roster>,
    name: String,
    view: ClusterView,
    /// The node's own address, until the ledger has one.
    endpoint: Endpoint,
    ports: Publisher<Option<Ports>>,
    list: Publisher<Arc<List>>,
    others: BTreeMap<String, Other>,
    listed_since_ms: u64,
    roll: Option<JoinHandle<()>>,
    last_roll: Option<Instant>,
    /// The questions that wait for a roll call, and when each came. Connections bound them.
    waiting: Vec<(Instant, Responder<Arc<List>>)>,
}

/// The node's gateway listens.
#[derive(Clone)]
pub struct Open(pub Ports);

/// The node is about to stop.
#[derive(Clone)]
pub struct Leave;

/// Asks for the list, after a roll call.
#[derive(Clone)]
pub struct Survey(pub Responder<Arc<List>>);

/// A Sentinel client on this host asks where to go.
#[derive(Clone)]
pub struct Direct(pub Option<IpAddr>, pub Responder<Arc<List>>);

/// From another node.
#[derive(Clone)]
pub struct Called(pub RollCall, pub ReplyTo);

/// The roll call that began then is over. With each node's card is what it was told.
#[derive(Clone)]
struct RollEnded(Instant, Vec<(String, (RollCall, Option<Card>))>);

supervised!(Roster, "roster", [Open, Leave, Survey, Direct, Called, RollEnded]);

impl Roster {
    pub fn start(
        supervisor: &Supervisor,
        name: &str,
        endpoint: Endpoint,
        view: &ClusterView,
    ) -> (Mailbox<Roster>, Published<Arc<List>>) {
        let (name, view) = (name.to_owned(), view.clone());
        let (ports, list) = (Publisher::default(), Publisher::<Arc<List>>::default());
        let published = list.reader();
        let mailbox = supervisor.start(move |scope| Roster {
            scope,
            name: name.clone(),
            view: view.clone(),
            endpoint: endpoint.clone(),
            ports: ports.clone(),
            list: list.clone(),
            others: BTreeMap::new(),
            listed_since_ms: view.unix_ms(),
            roll: None,
            last_roll: None,
            waiting: Vec::new(),
        });
        (mailbox, published)
    }

    fn current(&self) -> Arc<List> {
        self.list.read(Arc::clone)
    }

    fn change(&self, change: impl FnOnce(&mut List)) {
        self.list.update(|list| change(Arc::make_mut(list)));
    }

    /// Takes in the latest beacons, and publishes what follows from all that is known.
    fn review(&mut self) {
        let Some(ports) = self.ports.read(Clone::clone) else { return };
        let mut peers = self.view.named_peers();
        let known_as = peers.remove(&self.name).map(|_| self.address_in_ledger());
        self.others.retain(|name, _| peers.contains_key(name));
        for (name, peer) in peers {
            let Some(seen) = peer.node() else { continue };
            let Some(card) = seen.beacon.gateway.clone() else { continue };
            let other = self
                .others
                .entry(name)
                .or_insert_with(|| Other::new(peer.clone(), card.clone(), seen.asked));
            other.peer = peer;
            other.hear(card, seen.asked);
        }
        let serves = !self.current().is_leaving && self.view.is_available();
        if !serves {
            self.listed_since_ms = self.view.unix_ms();
        }
        let endpoint = ports.announced.or(known_as.flatten()).unwrap_or(self.endpoint.clone());
        let Roster { listed_since_ms, .. } = *self;
        let card = Card {
            endpoint,
            cluster_port: ports.cluster_port,
            serves,
            listed_since_ms,
            lister: None,
        };
        let mut own = Entry { name: self.name.clone(), card };
        let (open, is_guess) = self.choose(&own);
        self.change(|list| {
            (list.open, list.is_guess) = (open, is_guess);
            own.card.lister = list.lister().map(|entry| entry.name.clone());
            list.own = Some(own);
        });
    }

    fn address_in_ledger(&self) -> Option<Endpoint> {
        let ledger = self.view.ledger()?;
        let mut members = ledger.members.iter().filter(|(id, _)| !ledger.is_retired(**id));
        let (_, member) = members.find(|(_, member)| member.name == self.name)?;
        Some(member.profile.get().address.at(member.profile.get().address.port))
    }

    /// Those that serve. A node that hears of none, and can serve no key itself, may be cut off: it
    /// then guesses at those that it lost last.
    fn choose(&self, own: &Entry) -> (Vec<Entry>, bool) {
        let entry = |(name, other): (&String, &Other)| Entry {
            name: name.clone(),
            card: other.card.clone(),
        };
        let serving = || self.others.iter().filter(|(_, other)| other.card.serves);
        let answering = serving().filter(|(_, other)| other.answers());
        let mut open: Vec<_> = answering.take(MAX_OTHERS).map(entry).collect();
        let is_guess = open.is_empty() && !self.view.serves_any_key();
        if is_guess {
            let last = serving().map(|(_, other)| other.heard).max();
            let lost_last = serving().filter(|(_, other)| Some(other.heard + SAME_CUT) >= last);
            open.extend(lost_last.take(MAX_OTHERS).map(entry));
        }
        if own.card.serves || open.is_empty() {
            open.push(own.clone());
            open.sort_by(|one, other| one.name.cmp(&other.name));
        }
        (open, is_guess)
    }

    fn call_the_roll(&mut self) {
        if self.roll.as_ref().is_some_and(|roll| !roll.is_finished()) {
            return;
        }
        let reachable = self.others.iter().filter(|(_, other)| other.peer.node_health().is_ok());
        let calls = reachable.take(MAX_OTHERS).map(|(name, other)| {
            let (name, call) = (name.clone(), other.call());
            async move { (name, call.await) }
        });
        let (calls, mailbox) = (join_all(calls), self.scope.mailbox.clone());
        let due = self.last_roll.map_or_else(Instant::now, |last| last + ROLL_PAUSE);
        self.roll = Some(self.scope.spawn(async move {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let began = Instant::now();
            mailbox.tell(RollEnded(began, calls.await));
        }));
    }

    /// Answers the questions that came before the last roll call, and calls again for the rest.
    fn answer_questions(&mut self) {
        let (list, last_roll) = (self.current(), self.last_roll);
        let is_fresh = |(asked, _): &mut (Instant, _)| last_roll.is_some_and(|at| at >= *asked);
        for (_, done) in self.waiting.extract_if(.., is_fresh) {
            for (name, other) in &mut self.others {
                other.was_left_out |= list.open.iter().all(|entry| entry.name != *name);
            }
            done.answer(list.clone());
        }
        if !self.waiting.is_empty() {
            self.call_the_roll();
        }
    }
}

/// Notes that clients on `host` have been on their way here for `age`.
fn note(hosts: &mut Hosts, host: IpAddr, age: Duration) {
    let now = Instant::now();
    if hosts.len() < MAX_HOSTS || hosts.contains_key(&host) {
        hosts.insert(host, now.checked_sub(age).unwrap_or(now)..now + CONNECT_TIME);
    }
}

impl Handler<Tick> for Roster {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        self.change(|list| {
            for hosts in [&mut list.asked, &mut list.referred] {
                hosts.retain(|_, span| span.end > Instant::now());
            }
        });
        self.review();
        if !self.waiting.is_empty() || self.others.values().any(Other::is_owed_word) {
            self.call_the_roll();
        }
    }
}

impl Handler<Open> for Roster {
    type Result = ();

    fn handle(&mut self, Open(ports): Open, _: &mut Context<Self>) {
        self.ports.set(Some(ports));
        self.review();
    }
}

impl Handler<Leave> for Roster {
    type Result = ();

    fn handle(&mut self, _: Leave, _: &mut Context<Self>) {
        self.change(|list| list.is_leaving = true);
        self.review();
    }
}

impl Handler<Survey> for Roster {
    type Result = ();

    fn handle(&mut self, Survey(done): Survey, _: &mut Context<Self>) {
        self.review();
        self.waiting.push((Instant::now(), done));
        self.answer_questions();
    }
}

impl Handler<Direct> for Roster {
    type Result = ();

    fn handle(&mut self, Direct(host, done): Direct, ctx: &mut Context<Self>) {
        self.review();
        let list = self.current();
        if !list.turns_away() {
            host.into_iter()
                .for_each(|host| self.change(|list| note(&mut list.asked, host, Duration::ZERO)));
            return done.answer(list);
        }
        for other in self.others.values_mut().filter(|other| other.referred.len() < MAX_HOSTS) {
            host.into_iter()
                .for_each(|host| _ = other.referred.entry(host).or_insert_with(Instant::now));
        }
        self.handle(Survey(done), ctx);
    }
}

impl Handler<Called> for Roster {
    type Result = ();

    fn handle(&mut self, Called(call, reply): Called, _: &mut Context<Self>) {
        if call.was_left_out {
            self.listed_since_ms = self.view.unix_ms();
        }
        for (host, age_ms) in call.referred.into_iter().take(MAX_HOSTS) {
            self.change(|list| {
                note(&mut list.referred, host, Duration::from_millis(age_ms) + ROLL_TIMEOUT)
            });
        }
        self.review();
        let card = self.current().own.as_ref().map(|own| own.card.clone());
        reply.send(Reply::Gateway(Box::new(GatewayReply::Card(card))));
    }
}

impl Handler<RollEnded> for Roster {
    type Result = ();

    fn handle(&mut self, RollEnded(began, answers): RollEnded, _: &mut Context<Self>) {
        for (name, answer) in answers {
            if let Some(other) = self.others.get_mut(&name) {
                other.note_call(answer, began);
            }
        }
        (self.roll, self.last_roll) = (None, self.last_roll.max(Some(began)));
        self.review();
        self.answer_questions();
    }
}
