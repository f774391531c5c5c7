//! The taker's side of a handoff: copy, have the giver withdraw, catch up, seal, and have it yield.
//!
//! The giver's yield is the one step that decides. Before it, any crash leaves the giver the holder;
//! after it, the taker, whose copy is by then on disk.

use std::time::Duration;

use tokio::time::sleep;

use super::copy::Intake;
use super::{State, mover_id};
use crate::actors::beacon::Peer;
use crate::actors::replica::Replica;
use crate::protocol::upkeep::{Pass, Upkeep};
use crate::protocol::{Assignment, Beacon, Holding, Reply, Rgid, Sealed, Seat};

/// For the size of a piece, a record counts as at least this much.
const RECORD_BYTES: u64 = 1 << 10;
const MAX_PIECE_BITS: u8 = 28;
const WATCH_POLL: Duration = Duration::from_millis(20);

/// Takes over the first piece of `holding`.
pub async fn take_piece(state: &State, holding: Holding, seat: &Seat) -> Result<(), String> {
    let find_giver = || {
        let (_, replicas) = state.dlib.replicas(holding.rgid.first());
        let giver = replicas.into_iter().find(|replica| replica.brick == seat.brick);
        giver.ok_or_else(|| {
            state
                .dlib
                .absentees(holding.rgid, None)
                .unwrap_or_else(|| "its giver has changed".into())
        })
    };
    let mut giver = find_giver()?;
    let beacon = giver
        .peer
        .live_beacon()
        .map(std::rc::Rc::unwrap_or_clone)
        .map_err(|why| why.to_string())?;
    let piece =
        Holding { rgid: first_piece(holding.rgid, &beacon, state.plan.repair.piece.0), ..holding };
    others_stay(state, piece, &beacon.name)?;
    state.spread(std::slice::from_ref(&giver)).await;
    let mut intake = Intake::begin(state, piece.rgid).await?;
    intake.copy_from(&giver, || Some(state.gentle_rate())).await?;

    let me = state.own_replica()?.0.brick;

    let _permit =
        state.take_permit(mover_id(me), seat.brick, vec![piece.rgid], needed_others(state)).await?;
    let while_offline = async {
        let withdraw = Upkeep::Withdraw { holding: piece, term: seat.term, taker: me };
        let token = giver.number(withdraw).await?;
        giver.pass = Pass::Token(token);
        intake.copy_from(&giver, || None).await?;
        intake.seal(Assignment { holding: piece, term: seat.term.handed_over() }).await?;
        giver.ask(Upkeep::Yield { token }).await.map_err(String::from)
    };
    let another_fails = async {
        loop {
            sleep(WATCH_POLL).await;
            others_stay(state, piece, &beacon.name)?;
        }
    };
    let outcome = tokio::select! {
        biased;
        outcome = while_offline => outcome,
        halted = another_fails => halted,
    };
    match outcome {
        Ok(Reply::Ledger(ledger)) => {
            state.publish(&ledger).await?;
            giver.peer.refresh().await;
            Ok(())
        }
        other => {
            giver.tell(Upkeep::Resume { taker: me });
            let why = other.err().unwrap_or_else(|| giver.unfit().to_string());
            state.record_once(
                &state.plan.name,
                "halted",
                format!("{} is back online, because {why}", beacon.name),
            );
            Err(why)
        }
    }
}

/// Finds out what became of a copy that was sealed before a crash or a failure.
pub async fn settle(state: &State, own: &Replica, sealed: Sealed) -> Result<(), String> {
    let Assignment { holding, term } = sealed.assignment;
    let ledger = state.dlib.ledger().ok_or("it has no ledger yet")?;
    if let Some((_, seat)) = ledger.seats(holding).find(|(_, seat)| seat.term < term) {
        let unknown = |why: &str| {
            format!("it must ask {} whether a handoff was made: {why}", ledger.name(seat.brick))
        };
        let giver = state.dlib.peer_of(seat.brick).ok_or_else(|| unknown("it has not answered"))?;
        match Replica::of(giver, seat.brick).ask(Upkeep::Resume { taker: own.brick }).await {
            Ok(Reply::Ledger(theirs)) => {
                state.dlib.learn(&theirs).await.map_err(|why| why.to_string())?
            }
            other => {
                return Err(unknown(&other.err().map(|why| why.to_string()).unwrap_or_default()));
            }
        }
    }
    // If the giver did yield, this makes the copy an assignment, and leaves nothing to unseal.
    if state.spread(std::slice::from_ref(own)).await == 0 {
        return Err("its brick does not answer".into());
    }
    own.ask(Upkeep::Unseal { token: sealed.token }).await.map(drop).map_err(String::from)
}

/// The other slots that must serve while the giver is offline. Where a quorum needs every slot,
/// calls wait for that moment instead.
fn needed_others(state: &State) -> usize {
    state
        .dlib
        .ledger()
        .map_or(0, |ledger| ledger.quorum.serving().min(ledger.quorum.replicas() - 1))
}

fn others_stay(state: &State, piece: Holding, giver: &str) -> Result<(), String> {
    let stays = |peer: &Peer| peer.name() != giver && peer.is_dependable();
    if state.dlib.weakest(piece.rgid, stays) >= needed_others(state) {
        return Ok(());
    }
    let absent = state.dlib.absentees(piece.rgid, Some(piece.slot));
    Err(format!(
        "too few other copies are online ({})",
        absent.as_deref().unwrap_or("a disk is stalled")
    ))
}

/// The first part of `rgid` in which the giver has at most about `piece_bytes`.
fn first_piece(mut rgid: Rgid, giver: &Beacon, piece_bytes: usize) -> Rgid {
    let held: f64 = giver.holdings.iter().map(|holding| holding.rgid.share()).sum();
    let density = giver.bytes.max(giver.records.saturating_mul(RECORD_BYTES)) as f64 / held;
    while density * rgid.share() > piece_bytes as f64
        && let Some([first, _]) = rgid.halves().filter(|_| rgid.bits() < MAX_PIECE_BITS)
    {
        rgid = first;
    }
    rgid
}
