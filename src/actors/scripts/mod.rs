//! The scripts actor: makes a Lua script that one node has loaded known to all, since a client with a
//! pool loads it only once.
//!
//! A node that has loaded or flushed has the others fetch that before it answers. One that missed it, or has
//! just started, sees in the beacons that there is something to fetch. Nothing is on disk, as in Redis.

mod shelf;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::{Context, Handler};
use futures_util::future::join_all;
use tokio::task::JoinHandle;

pub use self::shelf::{Shelf, digest_of};
use super::beacon::{ClusterView, Peer};
use super::supervision::{Mailbox, Responder, Scope, Supervisor, Tick, supervised};
use crate::bridge::ReplyTo;
use crate::protocol::gateway::{GatewayReply, GatewayRequest, ShelfMark};
use crate::protocol::{Reply, Request};

/// A client waits no longer than this for a node that has only just stopped answering.
const SHARE_TIMEOUT: Duration = Duration::from_millis(500);
const PAGE_TIMEOUT: Duration = Duration::from_secs(5);
/// More than the largest shelf has.
const MAX_PAGES: usize = 256;

pub struct Scripts {
    scope: Scope<Scripts>,
    name: String,
    view: ClusterView,
    shelf: Arc<Shelf>,
    /// How far each other node's shelf has been fetched.
    fetched: BTreeMap<String, ShelfMark>,
    catching_up: Option<JoinHandle<()>>,
}

/// A client has changed the shelf. Answered once the nodes that answer have fetched that.
#[derive(Clone)]
pub struct Share(pub Responder<()>);

/// The node has started. Answered once it has the others' scripts.
#[derive(Clone)]
pub struct CatchUp(pub Responder<()>);

/// From the node of this name, which has something new.
#[derive(Clone)]
pub struct ScriptsChanged(pub String, pub ReplyTo);

/// From another node.
#[derive(Clone)]
pub struct FetchScripts {
    pub after: ShelfMark,
    pub wants_all: bool,
    pub reply: ReplyTo,
}

#[derive(Clone)]
struct ScriptsFetched(String, ShelfMark);

supervised!(Scripts, "scripts", [Share, CatchUp, ScriptsChanged, FetchScripts, ScriptsFetched]);

impl Scripts {
    pub fn start(
        supervisor: &Supervisor,
        name: &str,
        view: &ClusterView,
        shelf: Arc<Shelf>,
    ) -> Mailbox<Scripts> {
        let (name, view) = (name.to_owned(), view.clone());
        supervisor.start(move |scope| Scripts {
            scope,
            name: name.clone(),
            view: view.clone(),
            shelf: shelf.clone(),
            fetched: BTreeMap::new(),
            catching_up: None,
        })
    }

    fn fetcher(&self) -> Fetcher {
        Fetcher {
            shelf: self.shelf.clone(),
            fetched: self.fetched.clone(),
            mailbox: self.scope.mailbox.clone(),
        }
    }
}

/// What a task needs in order to fetch.
struct Fetcher {
    shelf: Arc<Shelf>,
    fetched: BTreeMap<String, ShelfMark>,
    mailbox: Mailbox<Scripts>,
}

impl Fetcher {
    async fn fetch(&self, name: &str, peer: &Peer) {
        let (mut after, mut wants_all) =
            (self.fetched.get(name).copied().unwrap_or_default(), false);
        for _ in 0..MAX_PAGES {
            let request = Request::Gateway(Box::new(GatewayRequest::Scripts { after, wants_all }));
            let Ok(Reply::Gateway(reply)) = peer.ask_node(request, PAGE_TIMEOUT).await else {
                return;
            };
            let GatewayReply::Scripts(page) = *reply else { return };
            wants_all |= page.through.instance != after.instance;
            let is_last = page.is_last;
            after = page.through;
            self.shelf.merge(page);
            if is_last {
                break;
            }
        }
        self.mailbox.tell(ScriptsFetched(name.into(), after));
    }

    /// From each of `peers` whose beacon shows something new.
    async fn catch_up(self, peers: BTreeMap<String, Rc<Peer>>) {
        let has_news = |(name, peer): &(&String, &Rc<Peer>)| {
            let theirs = peer.node().and_then(|seen| seen.beacon.scripts);
            let is_new = |theirs: ShelfMark| {
                self.fetched.get(*name).is_none_or(|mark| mark.is_behind(theirs))
            };
            theirs.is_some_and(|theirs| {
                theirs.instance != self.shelf.mark().instance && is_new(theirs)
            })
        };
        join_all(peers.iter().filter(has_news).map(|(name, peer)| self.fetch(name, peer))).await;
    }
}

impl Handler<Tick> for Scripts {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        if self.catching_up.as_ref().is_none_or(JoinHandle::is_finished) {
            self.catching_up =
                Some(self.scope.spawn(self.fetcher().catch_up(self.view.near_peers())));
        }
    }
}

impl Handler<CatchUp> for Scripts {
    type Result = ();

    fn handle(&mut self, CatchUp(done): CatchUp, _: &mut Context<Self>) {
        let (fetcher, view) = (self.fetcher(), self.view.clone());
        self.scope.spawn(async move {
            view.until_started(SHARE_TIMEOUT).await;
            fetcher.catch_up(view.near_peers()).await;
            done.answer(());
        });
    }
}

impl Handler<Share> for Scripts {
    type Result = ();

    fn handle(&mut self, Share(done): Share, _: &mut Context<Self>) {
        let request = Request::Gateway(Box::new(GatewayRequest::ScriptsChanged(self.name.clone())));
        let mut others = self.view.named_peers();
        others.remove(&self.name);
        self.scope.spawn_brief(async move {
            join_all(others.values().map(|peer| peer.ask_node(request.clone(), SHARE_TIMEOUT)))
                .await;
            done.answer(());
        });
    }
}

impl Handler<ScriptsChanged> for Scripts {
    type Result = ();

    fn handle(&mut self, ScriptsChanged(name, reply): ScriptsChanged, _: &mut Context<Self>) {
        let (fetcher, peer) = (self.fetcher(), self.view.named_peers().remove(&name));
        self.scope.reply_with(reply, async move {
            if let Some(peer) = peer {
                fetcher.fetch(&name, &peer).await;
            }
            Ok(Reply::Done)
        });
    }
}

impl Handler<FetchScripts> for Scripts {
    type Result = ();

    fn handle(
        &mut self,
        FetchScripts { after, wants_all, reply }: FetchScripts,
        _: &mut Context<Self>,
    ) {
        reply.send(Reply::Gateway(Box::new(GatewayReply::Scripts(
            self.shelf.page(after, wants_all),
        ))));
    }
}

impl Handler<ScriptsFetched> for Scripts {
    type Result = ();

    fn handle(&mut self, ScriptsFetched(name, through): ScriptsFetched, _: &mut Context<Self>) {
        let mark = self.fetched.entry(name).or_insert(through);
        if mark.is_behind(through) {
            *mark = through;
        }
    }
}
