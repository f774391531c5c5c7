//! The steward actor: runs calls on several keys one after another, on whichever node has the log.
//!
//! All its state is ordinary records on the bricks, so any node can take over at any moment.
//! `docs/transactions.md` has the steps, and `docs/safety.md` the reasons.
//!
//! ```text
//! call ─▶ queue ─▶ run ─▶ batch ─▶ log ─▶ answer
//!           ▲       │               └───▶ write-back ─▶ checkpoint ─▶ release
//!           └ hold ◀┘ if it lacks a key
//! ```
//!
//! | Module | Holds |
//! |---|---|
//! | [`election`] | Finding the steward, or deciding to take over |
//! | [`term`] | The task that serves, and all that it waits for |
//! | [`state`], [`verdict`] | Which call runs next, and whether its run counts |
//! | [`run`], [`trees`] | What a run does, and what it leaves |
//! | [`queue`], [`cells`], [`receipts`] | The calls that wait, the keys that are held, and the calls that are over |
//! | [`waiters`] | The blocking calls, and whose turn it is |
//! | [`journal`], [`log`] | Batches, and the records that commit them |
//! | [`upkeep`] | Write-back, checkpoint and release |

mod cells;
mod election;
mod journal;
mod log;
mod queue;
mod receipts;
mod run;
mod state;
mod term;
mod tools;
mod trees;
mod upkeep;
mod verdict;
mod waiters;

use std::rc::Rc;
use std::time::Duration;

use actix::{Context, Handler};
use futures_util::future::join_all;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

pub use self::log::{Tail, read_tail};
use self::receipts::Caller;
pub use self::run::Interpreter;
use self::term::Mail;
use self::tools::Tools;
use super::dlib::{AskSteward, Dlib, Holds};
use super::events::Events;
use super::replica::OwnBrick;
use super::supervision::{Mailbox, Published, Publisher, Scope, Supervisor, Tick, supervised};
use crate::bridge::ReplyTo;
use crate::config::Limits;
use crate::protocol::call::time_limit;
use crate::protocol::format::Feature;
use crate::protocol::steward::{Office, StewardReply, StewardRequest, Work};
use crate::protocol::{Hold, Refusal, Reply, Request, Version};

/// The term takes its mail at every turn, so this is only what a burst brings.
const MAX_MAIL: usize = 16_384;
/// Blocking calls are among them.
const MAX_RELAYED: usize = 65_536;

pub struct Steward {
    scope: Scope<Steward>,
    tools: Rc<Tools>,
    own: OwnBrick,
    dlib: Mailbox<Dlib>,
    term: Option<Serving>,
    /// That of its term, as of the last tick.
    ballot: Publisher<Option<Version>>,
    /// Each call that is being relayed holds a clone.
    relayed: Rc<()>,
    freeing: Option<JoinHandle<()>>,
}

/// The task of a term. It ends when this is dropped.
struct Serving {
    mail: mpsc::Sender<Mail>,
    /// `None` while it takes over.
    office: Published<Option<Office>>,
}

/// From a Dlib, or from another node's steward actor.
#[derive(Clone)]
pub struct Asked(pub StewardRequest, pub ReplyTo);

/// The steward with this ballot is gone.
#[derive(Clone)]
struct TakeOver(Version);

supervised!(Steward, "steward", [Asked, TakeOver]);

impl Steward {
    pub fn start(
        supervisor: &Supervisor,
        own: OwnBrick,
        (limits, interpreter): (Limits, Rc<dyn Interpreter>),
        background_puts: usize,
        events: Events,
        dlib: Mailbox<Dlib>,
    ) -> (Mailbox<Steward>, Published<Option<Version>>) {
        let ballot = Publisher::default();
        let published = ballot.reader();
        let mailbox = supervisor.start(move |scope| {
            let (name, view) = (own.name.clone(), own.view.clone());
            let holds = Rc::new(Holds::new(&view, Hold::node_id(&name)));
            let (interpreter, events) = (interpreter.clone(), events.clone());
            let tools =
                Rc::new(Tools { name, view, holds, interpreter, limits, background_puts, events });
            let (term, relayed, freeing) = Default::default();
            let (own, dlib, ballot) = (own.clone(), dlib.clone(), ballot.clone());
            Steward { scope, tools, own, dlib, term, ballot, relayed, freeing }
        });
        (mailbox, published)
    }

    fn term(&self) -> Option<&Serving> {
        self.term.as_ref().filter(|term| !term.mail.is_closed())
    }

    /// Mail that is dropped tells its caller that there is no steward here.
    fn pass_on(&self, mail: Mail) {
        self.term().map(|term| term.mail.try_send(mail));
    }

    fn find(&self, reply: ReplyTo) {
        let (tools, mailbox) = (self.tools.clone(), self.scope.mailbox.clone());
        self.scope.reply_with(reply, async move {
            tools.view.check_enabled(Feature::Transactions)?;
            match election::find(&tools, |ballot| mailbox.tell(TakeOver(ballot))).await {
                Ok(office) => Ok(Reply::Steward(Box::new(StewardReply::Office(office)))),
                Err(why) => Err(Refusal::NotNow(why.to_string())),
            }
        });
    }

    fn relay(&self, node: &str, request: StewardRequest, time: Duration, reply: ReplyTo) {
        // A caller that is refused so keeps its route, and tries again.
        if matches!(request, StewardRequest::Call(_))
            && Rc::strong_count(&self.relayed) > MAX_RELAYED
        {
            return reply.refuse(Refusal::NotNow("it relays too many calls".into()));
        }
        let is_fit = !matches!(request, StewardRequest::Relay { .. })
            && Rc::strong_count(&self.relayed) <= 2 * MAX_RELAYED;
        let (peer, counted) = (self.tools.view.named_peers().remove(node), self.relayed.clone());
        let Some(peer) = peer.filter(|_| is_fit) else { return drop(Caller::new(reply)) };
        self.scope.spawn_brief(async move {
            match peer.ask_node(Request::Steward(Box::new(request)), time).await {
                Ok(answer) => reply.send(answer),
                Err(_) => drop(Caller::new(reply)),
            }
            drop(counted);
        });
    }
}

impl Handler<Asked> for Steward {
    type Result = ();

    fn handle(&mut self, Asked(request, reply): Asked, _: &mut Context<Self>) {
        match request {
            StewardRequest::Call(call) => {
                self.pass_on(Mail::Call(Box::new(call), Caller::new(reply)))
            }
            StewardRequest::Answered(answered) => {
                self.pass_on(Mail::Answered(answered));
                reply.send(Reply::Done);
            }
            StewardRequest::Probe(origin) => {
                origin.into_iter().for_each(|origin| self.pass_on(Mail::Heard(origin)));
                let office = |term: &Serving| {
                    term.office.get().map_or(StewardReply::TakingOver, StewardReply::Office)
                };
                Caller::new(reply).send(self.term().map_or(StewardReply::Vacant, office))
            }
            StewardRequest::Find => self.find(reply),
            StewardRequest::Relay { node, time_limit_ms, request } => {
                let time = time_limit(time_limit_ms);
                self.relay(&node, *request, time, reply)
            }
        }
    }
}

impl Handler<TakeOver> for Steward {
    type Result = ();

    fn handle(&mut self, TakeOver(gone): TakeOver, _: &mut Context<Self>) {
        let is_deposed =
            |term: &Serving| term.office.read(|it| it.as_ref().is_some_and(|it| it.ballot < gone));
        if self.term().is_none_or(is_deposed) {
            let ((mail, inbox), office) = (mpsc::channel(MAX_MAIL), Publisher::default());
            self.term = Some(Serving { mail, office: office.reader() });
            let tools = self.tools.clone();
            self.scope.spawn(async move {
                if let Err(why) = term::serve(tools.clone(), gone, office, inbox).await {
                    tracing::info!(node = %tools.name, "it is not the steward any more: {why}");
                }
            });
        }
    }
}

/// Has the keys freed that clients of format 1 have asked the node's brick for.
impl Handler<Tick> for Steward {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        self.ballot.set(self.term().and_then(|term| Some(term.office.get()?.ballot)));
        let Ok((_, beacon)) = self.own.replica() else { return };
        if !beacon.wanted.is_empty() && self.freeing.as_ref().is_none_or(JoinHandle::is_finished) {
            let dlib = self.dlib.clone();
            self.freeing = Some(self.scope.spawn(async move {
                let free = |key| dlib.ask(|done| AskSteward::own(Work::Free(key), done));
                join_all(beacon.wanted.iter().cloned().map(free)).await;
            }));
        }
    }
}
