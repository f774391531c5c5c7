//! What a script publishes. It goes out only once the script's update is committed.

use std::collections::BTreeMap;

use super::error::Error;
use crate::actors::pubsub::{CountSubscribers, PubSub};
use crate::actors::supervision::Mailbox;
use crate::config::Size;
use crate::protocol::gateway::{Message, Topic};
use crate::resp::wire::Value;

#[derive(Clone, Default)]
pub struct Outbox {
    pub messages: Vec<Message>,
    /// What the messages may still take, and what that was at first.
    room: usize,
    budget: usize,
    /// For each channel that the script has used, its receivers, once they have been counted.
    receivers: BTreeMap<Topic, Option<u64>>,
}

impl Outbox {
    /// An empty one that has the same counts.
    pub fn for_next_run(&self, budget: usize) -> Outbox {
        Outbox { messages: Vec::new(), room: budget, budget, receivers: self.receivers.clone() }
    }

    /// Returns the reply to the `PUBLISH`. A script cannot wait, so a channel that is not counted yet
    /// is taken to have no receiver.
    pub fn add(&mut self, message: Message) -> Result<Value, Error> {
        self.room =
            self.room.checked_sub(message.bytes()).ok_or(Error::TooLarge(Size(self.budget)))?;
        let receivers = self.receivers.entry(message.0.clone()).or_default().unwrap_or(0);
        self.messages.push(message);
        Ok(Value::count(receivers))
    }

    /// Counts the receivers of the new channels. Says whether there are any, so that the script must run again.
    pub async fn count_receivers(
        &mut self,
        actor: Option<&Mailbox<PubSub>>,
    ) -> Result<bool, Error> {
        let uncounted = self.receivers.iter().filter(|(_, count)| count.is_none());
        let channels: Vec<_> = uncounted.map(|(channel, _)| channel.clone()).collect();
        let Some(actor) = actor.filter(|_| !channels.is_empty()) else { return Ok(false) };
        let question =
            |done| CountSubscribers { topics: channels.clone(), with_patterns: true, done };
        let counts = actor.ask(question).await?;
        self.receivers.extend(channels.into_iter().zip(counts.iter().copied().map(Some)));
        Ok(counts.iter().any(|&count| count > 0))
    }
}
