//! Gets clients to go to another node when this one is cut off or stops.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::actors::pubsub::Retire;
use crate::actors::roster::{Leave, List, Open, Ports, Survey};
use crate::resp::exec::{Executor, Identity, Order, announce_switches};

const PERIOD: Duration = Duration::from_millis(50);
/// How long a node that stops goes on listening, so that it can name another to those who ask.
const HANDOVER: Duration = Duration::from_secs(1);
/// A client that was given this node's address within this long may be on its way.
const ON_ITS_WAY: Duration = Duration::from_millis(300);
/// How long its connections then get to close, and its last messages to reach the other nodes.
const LAST_REPLIES: Duration = Duration::from_secs(2);
const LAST_MESSAGES: Duration = Duration::from_millis(500);

fn current_list(executor: &Executor) -> Arc<List> {
    executor.node().map(|node| node.list.get()).unwrap_or_default()
}

/// Notes whether a client is of a kind that finds another node, and sends it on if it should go.
fn direct(client: &mut Identity, list: &Arc<List>) {
    client.can_move |=
        client.ends.peer.is_some_and(|peer| list.expects(peer.ip(), client.connected));
    if client.should_go(list) {
        client.give(Order::Part(list.clone()));
    }
}

/// Call for each new connection.
pub fn greet(executor: &Executor, client: &mut Identity) {
    client.can_move |= executor.failover.load_balancer;
    direct(client, &current_list(executor));
}

/// Orders the connections that pass `is_meant` to part, and says whether there is any.
fn dismiss(executor: &Executor, list: &Arc<List>, is_meant: impl Fn(&Identity) -> bool) -> bool {
    let clients = executor.clients.lock();
    let meant = clients.values().map(|client| client.lock()).filter(|client| is_meant(client));
    meant.map(|mut client| client.give(Order::Part(list.clone()))).count() > 0
}

/// Puts the node on the roster and follows that. It never ends.
pub async fn watch(executor: &Executor, ports: &Ports) {
    let mut before = Arc::<List>::default();
    loop {
        executor.counters.sample();
        let list = current_list(executor);
        if let (Ok(node), None) = (executor.node(), &list.own) {
            node.roster.tell(Open(ports.clone()));
        }
        announce_switches(executor, &before, &list);
        if list.turns_away() || list.has_referrals() {
            executor.clients.lock().values().for_each(|client| direct(&mut client.lock(), &list));
        }
        before = list;
        sleep(PERIOD).await;
    }
}

/// Takes the node off the roster, and waits until the clients that can move have done so.
pub async fn hand_over(executor: &Executor) {
    let Ok(node) = executor.node() else { return };
    let is_over = |list: Arc<List>| {
        let any_stays = || {
            dismiss(executor, &list, |client| client.should_go(&list) || client.switches.is_some())
                || list.has_directed_within(ON_ITS_WAY)
        };
        list.is_leaving && !(list.turns_away() && any_stays())
    };
    let until_moved = async {
        loop {
            node.roster.tell(Leave);
            if node.roster.ask(Survey).await.is_ok_and(is_over) {
                return;
            }
            sleep(PERIOD).await;
        }
    };
    let _ = timeout(HANDOVER, until_moved).await;
}

/// Has every connection part, until `closed` says that all have.
pub async fn see_out(executor: &Executor, closed: impl Future<Output = ()>) {
    let keep_dismissing = async {
        loop {
            dismiss(executor, &current_list(executor), |_| true);
            sleep(PERIOD).await;
        }
    };
    tokio::select! {
        _ = timeout(LAST_REPLIES, closed) => {}
        () = keep_dismissing => {}
    }
    if let Ok(node) = executor.node() {
        let _ = timeout(LAST_MESSAGES, node.pubsub.ask(Retire)).await;
    }
}
