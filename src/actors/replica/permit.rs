//! Permits: the other slots of some keys allow one slot of them to be away for a moment.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use super::UpkeepError;
use crate::actors::beacon::{ClusterView, Peer};
use crate::protocol::{BrickId, Reply, Request, Rgid};

const REPLY_TIMEOUT: Duration = Duration::from_millis(500);

/// Given back when dropped; if that message is lost, the lease runs out.
pub struct Permit {
    holder: BrickId,
    asked: Vec<Rc<Peer>>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.asked
            .iter()
            .for_each(|peer| drop(peer.call_brick(Request::ReleasePermit { holder: self.holder })));
    }
}

impl Permit {
    /// A permit for the brick `absent` to leave `ranges`, which `needed` other slots must grant.
    /// As long as that is a write quorum, no two bricks of one key can have one at once.
    pub async fn take(
        view: &ClusterView,
        holder: BrickId,
        absent: BrickId,
        ranges: Vec<Rgid>,
        needed: usize,
    ) -> Result<Permit, UpkeepError> {
        Permit::take_from(view, holder, absent, ranges, needed, Peer::is_dependable).await
    }

    /// The same, where the slots that stay need only pass `will_do`.
    pub async fn take_from(
        view: &ClusterView,
        holder: BrickId,
        absent: BrickId,
        ranges: Vec<Rgid>,
        needed: usize,
        will_do: impl Fn(&Peer) -> bool,
    ) -> Result<Permit, UpkeepError> {
        let ledger = view.ledger().ok_or(UpkeepError::NoLedger)?;
        let members = ledger.members.keys().filter_map(|&brick| view.peer_of(brick));
        let permit =
            Permit { holder, asked: members.filter(|peer| peer.holds_any(&ranges)).collect() };
        let ask = async |peer: &Rc<Peer>| {
            peer.refresh().await;
            let request = Request::Permit { holder, ranges: ranges.clone() };
            (peer.id(), peer.ask_brick(request, REPLY_TIMEOUT).await)
        };
        let replies = join_all(permit.asked.iter().map(ask)).await;
        let granted = |peer: &Peer| {
            replies.iter().any(|(id, reply)| *id == peer.id() && matches!(reply, Ok(Reply::Done)))
        };
        // Those who stay must have answered just now: one may have frozen since its last beacon.
        let stays = |peer: &Peer| peer.id() != Some(absent) && will_do(peer) && granted(peer);
        if ranges.iter().all(|&range| view.weakest(range, stays) >= needed) {
            Ok(permit)
        } else {
            Err(UpkeepError::NoPermit)
        }
    }
}
