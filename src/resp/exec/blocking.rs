//! A blocking command outside a transaction. It runs once, and if it finds nothing it waits at the steward.
//!
//! Only the steward ends a wait, so nothing is ever taken for a client that has been told "nothing".

use std::time::Duration;

use tokio::time::Instant;

use super::Outcome;
use super::failure::Failure;
use super::flow::Allowance;
use super::program::{Program, Spoken};
use crate::client::Client;
use crate::protocol::steward::{LONGEST_WAIT, Purpose, Wait};
use crate::resp::commands::blocking::{Block, has_found_nothing};
use crate::resp::commands::joint::Joint;
use crate::resp::commands::{self, Command};
use crate::resp::wire::Value;

pub struct Blocking {
    pub spoken: Spoken,
    pub block: Block,
}

impl Blocking {
    pub async fn run(&self, client: &Client, allowance: &Allowance) -> Outcome {
        let (flow, began) = (&allowance.flow, Instant::now());
        let mut program = Program::of(vec![self.spoken.clone()], allowance.largest());
        let mut first = program.run(client, &flow.executor, Purpose::TRANSACTION).await?;
        let (since_us, waits_as) = (first.time_us, first.waits_as.take());
        let reply = first.only_reply(allowance, false)?;
        if !has_found_nothing(&reply) {
            return Ok(reply);
        }
        let mut class = self.block.class;
        if let Some(words) = waits_as {
            program.commands[0].words = words.clone().into();
            if let Command::Joint(Joint { block: Some(block), .. }) =
                commands::parse(words, self.spoken.seed)?.command?
            {
                class = block.class;
            }
        }
        program.is_waiting = true;
        let keys = self.block.keys.iter().map(|name| client.key(name)).collect::<Result<_, _>>()?;
        let (wait, _counted) = (Wait { keys, class, since_us, for_ms: 0 }, flow.count_as_blocked());
        loop {
            let left =
                self.block.timeout.map_or(Duration::MAX, |it| it.saturating_sub(began.elapsed()));
            if left.is_zero() {
                return Ok(Value::NullArray);
            } else if flow.unblocked.is_cancelled() {
                flow.was_unblocked.set(true);
                return Err(Failure::Unblocked);
            }
            let waited =
                program.wait(client, wait.clone(), left.min(LONGEST_WAIT), &flow.unblocked);
            if let Some(results) = waited.await? {
                return results.only_reply(allowance, true);
            }
        }
    }
}
