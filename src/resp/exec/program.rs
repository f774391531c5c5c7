//! Commands as they travel to the steward, and their replies as they come back.
//!
//! Both are arrays, and replies are stored in the steward's log, so their fields are frozen.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::executor::Executor;
use super::failure::Failure;
use super::flow::Allowance;
use crate::actors::dlib::WaitSpan;
use crate::client::Client;
use crate::protocol::call::Error;
use crate::protocol::gateway::Message;
use crate::protocol::steward::{Outcome, Purpose, Wait, Work};
use crate::protocol::{Key, Seen, Table};
use crate::resp::commands::rights::Rules;
use crate::resp::lua::{Listing, Patterns};
use crate::resp::wire::Value;

/// A large program gets this much more time for each word, since each may be a key to hold.
const TIME_PER_WORD: Duration = Duration::from_micros(200);

/// A command as its client has sent it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Spoken {
    pub table: Table,
    /// Decides its random choices.
    pub seed: u64,
    pub words: Arc<[Bytes]>,
}

#[derive(Serialize, Deserialize)]
pub struct Program {
    pub watched: Vec<(Key, Seen)>,
    pub commands: Vec<Spoken>,
    /// What its scripts may do. All else has been checked.
    pub rules: Option<Rules>,
    pub max_reply_bytes: usize,
    /// It is one blocking command, which has found nothing before.
    pub is_waiting: bool,
    pub listing: Listing,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Results {
    /// One for each command; `None` if a watched key had changed.
    pub replies: Option<Vec<Value>>,
    /// What scripts have published, by their places among the commands.
    pub messages: Vec<(usize, Vec<Message>)>,
    /// How many reads have found their key, and how many have not.
    pub reads: [usize; 2],
    pub has_written: bool,
    /// If there are any, nothing was done: it is to be sent again with the keys that match them.
    pub wanted: Patterns,
    /// The steward's time.
    pub time_us: u64,
    /// The words with which a blocking command that has found nothing is to wait, if not its own.
    pub waits_as: Option<Vec<Bytes>>,
}

pub fn encode(value: &impl Serialize) -> Bytes {
    rmp_serde::to_vec(value).expect("a vector takes any value").into()
}

impl Results {
    /// Counts the replies. If nothing is written and they find no room, the command is to start over,
    /// unless it `is_final`.
    pub fn account(&self, allowance: &Allowance, is_final: bool) -> Result<(), Failure> {
        let bytes = self.replies.iter().flatten().map(Value::bytes).sum();
        if !self.has_written && !is_final {
            return allowance.hold(bytes);
        }
        allowance.charge(bytes);
        Ok(())
    }

    /// The reply of a program of one command.
    pub fn only_reply(self, allowance: &Allowance, is_final: bool) -> Result<Value, Failure> {
        self.account(allowance, is_final)?;
        Ok(self.replies.and_then(|mut replies| replies.pop()).unwrap_or(Value::Null))
    }
}

impl Program {
    pub fn of(commands: Vec<Spoken>, max_reply_bytes: usize) -> Program {
        Program {
            watched: Vec::new(),
            commands,
            rules: None,
            max_reply_bytes,
            is_waiting: false,
            listing: Listing::default(),
        }
    }

    /// Has the steward run it: whole or not at all, and once.
    pub async fn run(
        &self,
        client: &Client,
        executor: &Executor,
        purpose: Purpose,
    ) -> Result<Results, Failure> {
        let words = self.commands.iter().map(|command| command.words.len()).sum::<usize>();
        let more_time =
            TIME_PER_WORD * (words + self.watched.len() + self.listing.keys.len()) as u32;
        let (code, limit) = (encode(self), executor.limits.transaction_bytes);
        if code.len() > limit.0 {
            return Err(Failure::TransactionTooLarge { limit, setting: "transaction_bytes" });
        }
        let results =
            self.results(client.ask_steward(Work::Program { code, purpose }, more_time).await?)?;
        executor.counters.hits.add(results.reads[0]);
        executor.counters.misses.add(results.reads[1]);
        Ok(results)
    }

    /// Has the steward run it until it finds something, for up to `time`.
    pub async fn wait(
        &self,
        client: &Client,
        wait: Wait,
        time: Duration,
        cut_short: &CancellationToken,
    ) -> Result<Option<Results>, Error> {
        let span = WaitSpan { until: Instant::now() + time, cut_short: cut_short.clone() };
        match client.wait_at_steward(Work::Block { code: encode(self), wait }, span).await? {
            Outcome::Nothing => Ok(None),
            outcome => self.results(outcome).map(Some),
        }
    }

    fn results(&self, outcome: Outcome) -> Result<Results, Error> {
        let results = match outcome {
            Outcome::Reply(results) => rmp_serde::from_slice(&results).ok(),
            _ => None,
        };
        let fits = |results: &Results| {
            results.replies.as_ref().is_none_or(|it| it.len() == self.commands.len())
        };
        results.filter(fits).ok_or_else(|| Error::Unknown {
            reason: "the steward's reply cannot be read".into(),
            cookie: crate::client::Cookie::random(),
        })
    }
}
