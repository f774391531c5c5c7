//! Runs `PUBLISH` and `PUBSUB`.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::Outcome;
use super::executor::Executor;
use super::failure::Failure;
use super::flow::Allowance;
use crate::actors::pubsub::{CountSubscribers, ListTopics, Publish};
use crate::actors::supervision::Responder;
use crate::protocol::gateway::{Message, Topic, TopicKind};
use crate::resp::commands::pubsub::PubSubCommand;
use crate::resp::commands::rights::Rights;
use crate::resp::lua::Invocation;
use crate::resp::wire::Value;
use crate::types::glob;

/// A message that has its place among the node's others.
pub struct Published(Result<oneshot::Receiver<u64>, Failure>);

impl Published {
    pub fn new(executor: &Executor, message: Message) -> Published {
        Published(executor.node().map(|node| {
            let (done, receivers) = Responder::new();
            executor.counters.published.add(1);
            node.pubsub.tell(Publish { message: Some(message), done });
            receivers
        }))
    }

    pub async fn receivers(self) -> Outcome {
        self.0?.await.map(Value::count).map_err(|_| Failure::MayBePublished)
    }
}

/// Publishes what a script has, once its update is committed and the commands before it are answered.
/// The script's reply stands in any case: if the actor fails, all subscribers are closed.
pub(super) async fn publish_for(script: Option<&Arc<Invocation>>, allowance: &Allowance) {
    let messages =
        script.map(|script| std::mem::take(&mut *script.messages.lock())).unwrap_or_default();
    if !messages.is_empty() {
        allowance.turn().await;
    }
    let publish = |message| Published::new(&allowance.flow.executor, message);
    for published in messages.into_iter().map(publish).collect::<Vec<_>>() {
        let _ = published.receivers().await;
    }
}

pub(super) async fn run(
    command: &PubSubCommand,
    rights: &Rights,
    allowance: &Allowance,
) -> Outcome {
    let executor = &allowance.flow.executor;
    let actor = &executor.node()?.pubsub;
    let reply = match command {
        PubSubCommand::Publish(message) => {
            return Published::new(executor, message.clone()).receivers().await;
        }
        PubSubCommand::ListChannels(kind, pattern) => {
            let mut found = Vec::new();
            for name in actor.ask(|done| ListTopics(*kind, done)).await? {
                tokio::task::coop::consume_budget().await;
                if glob::matches(pattern, &name)
                    && rights.may_use_topic(&Topic(*kind, name.clone()))
                {
                    found.push(Value::Bulk(name));
                }
            }
            Value::Array(found)
        }
        PubSubCommand::CountPatterns => {
            Value::count(actor.ask(|done| ListTopics(TopicKind::Pattern, done)).await?.len())
        }
        PubSubCommand::CountSubscribers(topics) => {
            let question =
                |done| CountSubscribers { topics: topics.clone(), with_patterns: false, done };
            let pairs = topics.iter().zip(actor.ask(question).await?);
            let flat = pairs
                .flat_map(|(topic, count)| [Value::Bulk(topic.1.clone()), Value::count(count)]);
            Value::Array(flat.collect())
        }
    };
    allowance.hold(reply.bytes()).map(|()| reply)
}
