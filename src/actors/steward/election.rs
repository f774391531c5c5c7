//! Finding the steward for a caller that has lost it. If it does not answer this node either, this node
//! takes over. No timing here matters for safety.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::tools::Tools;
use crate::actors::dlib::Deadline;
use crate::protocol::call::Error;
use crate::protocol::steward::{Office, StewardReply, StewardRequest, log_key};
use crate::protocol::{Hold, Reply, Request, Version};

const TIMEOUT: Duration = Duration::from_secs(2);
/// A steward that does not answer within this time is taken to be frozen.
const PROBE_TIME: Duration = Duration::from_millis(120);
const POLL: Duration = Duration::from_millis(3);
/// Each node waits this much longer than the one before it in the order of names, so that few contend.
const STAGGER: Duration = Duration::from_millis(20);
const MAX_RANK: usize = 3;

/// `take_over` is told the ballot of the steward that is gone.
pub async fn find(tools: &Tools, take_over: impl Fn(Version)) -> Result<Office, Error> {
    let (deadline, mut gone) = (Deadline::after(TIMEOUT), None);
    while Instant::now() < deadline.at {
        let hold = tools.holds.look(&log_key(), deadline).await?;
        if gone == Some(hold) {
            take_over(hold.map_or(Version::ZERO, |hold| hold.ballot));
            sleep(POLL).await;
            continue;
        }
        match probe(tools, hold).await {
            // With a lower ballot it has been deposed by a later start of itself, which has failed.
            Some(StewardReply::Office(office))
                if hold.is_some_and(|hold| office.ballot >= hold.ballot) =>
            {
                return Ok(office);
            }
            Some(StewardReply::TakingOver) => sleep(POLL).await,
            _ => {
                gone = Some(hold);
                sleep(STAGGER * rank(tools, hold) as u32).await;
            }
        }
    }
    Err(Error::Unavailable("no node has taken over as the steward".into()))
}

async fn probe(tools: &Tools, hold: Option<Hold>) -> Option<StewardReply> {
    let node = hold?.node;
    let (_, peer) =
        tools.view.named_peers().into_iter().find(|(name, _)| Hold::node_id(name) == node)?;
    match peer.ask_node(Request::Steward(Box::new(StewardRequest::Probe(None))), PROBE_TIME).await {
        Ok(Reply::Steward(reply)) => Some(*reply),
        _ => None,
    }
}

/// How many nodes are to try before this one.
fn rank(tools: &Tools, gone: Option<Hold>) -> usize {
    let mut nodes = tools.view.named_peers();
    nodes.retain(|name, peer| {
        *name < tools.name
            && peer.node_health().is_ok()
            && gone.is_some_and(|gone| gone.node != Hold::node_id(name))
    });
    nodes.len().min(MAX_RANK)
}
