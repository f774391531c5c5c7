//! A node as a Sentinel. It names itself the master of any service, unless its clients are better off elsewhere.

use super::Outcome;
use super::cluster::node_id;
use super::executor::Executor;
use super::failure::Failure;
use super::identity::Ends;
use crate::actors::pubsub::Delivery;
use crate::actors::roster::{Direct, Entry, List};
use crate::protocol::gateway::{Message, Topic, TopicKind};
use crate::resp::commands::failover::SentinelQuestion;
use crate::resp::commands::pubsub::SWITCH_MASTER;
use crate::resp::wire::Value;

/// A node that hears no other names another in turn after this long, in case the last is gone too.
const GUESS_SECONDS: u64 = 5;

pub(super) async fn answer(
    question: &SentinelQuestion,
    executor: &Executor,
    ends: &Ends,
) -> Outcome {
    let node = executor.node()?;
    let list = match question.asks_for_master() {
        true => node.roster.ask(|done| Direct(ends.peer.map(|peer| peer.ip()), done)).await?,
        false => node.list.get(),
    };
    let own = list.own.as_ref().ok_or(Failure::NoNode)?;
    let turns =
        if list.is_guess { executor.started.elapsed().as_secs() / GUESS_SECONDS } else { 0 };
    let master = list.open_from(&own.name, turns as usize).unwrap_or(own);
    let others = || list.open.iter().filter(|entry| !list.is_own(entry));
    let as_master = |name: Value| {
        let counts = [
            ("num-slaves", 0),
            ("num-other-sentinels", others().count()),
            ("quorum", 1),
            ("config-epoch", 0),
        ];
        let counts = counts.map(|(field, count)| (field, Value::text(count.to_string())));
        let role = ("role-reported", Value::text("master"));
        Value::fields(
            describe(name, master, "master", ends).into_iter().chain([role]).chain(counts),
        )
    };
    let as_sentinel = |entry: &Entry| {
        Value::fields(describe(Value::text(node_id(entry)), entry, "sentinel", ends))
    };
    Ok(match question {
        SentinelQuestion::Masters => Value::Array(
            executor.failover.sentinel_names.iter().map(Value::text).map(as_master).collect(),
        ),
        SentinelQuestion::Master(name) => as_master(Value::Bulk(name.clone())),
        SentinelQuestion::Sentinels => Value::Array(others().map(as_sentinel).collect()),
        SentinelQuestion::Id => Value::text(node_id(own)),
        SentinelQuestion::Replicas => Value::Array(Vec::new()),
        SentinelQuestion::Address => {
            let endpoint = ends.reach(&master.card.endpoint);
            Value::Array(vec![Value::text(endpoint.host), Value::text(endpoint.port.to_string())])
        }
    })
}

fn describe(name: Value, entry: &Entry, flags: &str, ends: &Ends) -> [(&'static str, Value); 5] {
    let endpoint = ends.reach(&entry.card.endpoint);
    [
        ("name", name),
        ("ip", Value::text(endpoint.host)),
        ("port", Value::text(endpoint.port.to_string())),
        ("runid", Value::text(node_id(entry))),
        ("flags", Value::text(flags)),
    ]
}

/// Tells the subscribers of `+switch-master` of each gateway that was open `before`, and is no longer.
pub fn announce_switches(executor: &Executor, before: &List, now: &List) {
    let Ok(node) = executor.node() else { return };
    let gone = before.open.iter().filter(|old| now.open.iter().all(|entry| entry.name != old.name));
    for (old, new) in gone.filter_map(|old| Some((old, now.open_from(&old.name, 0)?))) {
        for client in executor.clients.lock().values() {
            let client = client.lock();
            let Some(inbox) = &client.switches else { continue };
            let [old, new] = [old, new].map(|entry| client.ends.reach(&entry.card.endpoint));
            for name in &executor.failover.sentinel_names {
                let text = format!("{name} {} {} {} {}", old.host, old.port, new.host, new.port);
                let message = Message(Topic(TopicKind::Channel, SWITCH_MASTER.into()), text.into());
                inbox.put(Delivery { parcel: node.backlog.pack(message), pattern: None });
            }
        }
    }
}
