//! The taker's side of a handoff: copy, have the giver withdraw, catch up, seal, and have it yield.
//!
//! The giver's yield is the one step that decides. Before it, any crash leaves the giver the holder;
//! after it, the taker, whose copy is by then on disk.

use std::time::Duration;

use tokio::time::sleep;

use super::blocked::Blocked;
use super::copy::Intake;
use super::tools::Tools;
use crate::actors::beacon::Peer;
use crate::actors::replica::Replica;
use crate::protocol::planted::Bug;
use crate::protocol::upkeep::{Pass, Upkeep};
use crate::protocol::{Assignment, Beacon, Holding, Reply, Rgid, Sealed, Seat};

/// For the size of a piece, a record counts as at least this much.
const RECORD_BYTES: u64 = 1 << 10;
const MAX_PIECE_BITS: u8 = 28;
const WATCH_POLL: Duration = Duration::from_millis(20);

/// Takes over the first piece of `holding`.
pub async fn take_piece(tools: &Tools, holding: Holding, seat: &Seat) -> Result<(), Blocked> {
    let find_giver = || {
        let (_, replicas) = tools.own.view.replicas(holding.rgid.first());
        let giver = replicas.into_iter().find(|replica| replica.brick == seat.brick);
        giver.ok_or_else(|| {
            tools
                .own
                .view
                .absentees(holding.rgid, None)
                .map_or(Blocked::GiverChanged, Blocked::GiverAbsent)
        })
    };
    let mut giver = find_giver()?;
    let beacon = giver.peer.live_beacon()?;
    let piece =
        Holding { rgid: first_piece(holding.rgid, &beacon, tools.settings.piece.0), ..holding };
    others_stay(tools, piece, &beacon.name)?;
    tools.own.view.spread_ledger(std::slice::from_ref(&giver)).await;
    let mut intake = Intake::begin(tools, piece.rgid).await?;
    intake.copy_from(&giver, || Some(tools.gentle_rate())).await?;

    let me = tools.own.replica()?.0.brick;

    let _permit = tools.permit(me, seat.brick, piece.rgid, needed_others(tools)).await?;
    let while_offline = async {
        let withdraw = Upkeep::Withdraw { holding: piece, term: seat.term, taker: me };
        let token = giver.number(withdraw).await?;
        giver.pass = Pass::Token(token);
        if !Bug::NoSecondCopy.is_planted() {
            intake.copy_from(&giver, || None).await?;
        }
        intake.seal(Assignment { holding: piece, term: seat.term.handed_over() }).await?;
        Ok::<_, Blocked>(giver.ask(Upkeep::Yield { token }).await?)
    };
    let another_fails = async {
        loop {
            sleep(WATCH_POLL).await;
            others_stay(tools, piece, &beacon.name)?;
        }
    };
    let outcome = tokio::select! {
        biased;
        outcome = while_offline => outcome,
        halted = another_fails => halted,
    };
    match outcome {
        Ok(Reply::Ledger(ledger)) => {
            tools.own.publish(&ledger).await?;
            giver.peer.refresh().await;
            Ok(())
        }
        other => {
            giver.tell(Upkeep::Resume { taker: me });
            let why = other.err().unwrap_or_else(|| giver.unfit().into());
            tools.events.record_once(
                &tools.own.name,
                "halted",
                format!("{} is back online, because {why}", beacon.name),
            );
            Err(why)
        }
    }
}

/// Finds out what became of a copy that was sealed before a crash or a failure.
pub async fn settle(tools: &Tools, own: &Replica, sealed: Sealed) -> Result<(), Blocked> {
    let Assignment { holding, term } = sealed.assignment;
    let ledger = tools.own.ledger()?;
    if let Some((_, seat)) = ledger
        .seats(holding)
        .find(|(_, seat)| seat.term < term && !Bug::UnsealWithoutAsking.is_planted())
    {
        let in_doubt = |cause| Blocked::HandoffInDoubt {
            giver: ledger.name(seat.brick).into(),
            cause: Box::new(cause),
        };
        let peer =
            tools.own.view.peer_of(seat.brick).ok_or_else(|| in_doubt(Blocked::GiverUnheard))?;
        let giver = Replica::of(peer, seat.brick);
        match giver.ask(Upkeep::Resume { taker: own.brick }).await {
            // Without the giver's ledger, unsealing could throw away a slot that was handed over.
            Ok(Reply::Ledger(theirs)) => tools.own.view.learn(&theirs).await?,
            other => return Err(in_doubt(other.err().unwrap_or_else(|| giver.unfit()).into())),
        }
    }
    // If the giver did yield, its ledger turns the sealed copy into an assignment, and `Unseal` does nothing.
    if tools.own.view.spread_ledger(std::slice::from_ref(own)).await == 0 {
        return Err(Blocked::OwnBrickSilent);
    }
    own.ask(Upkeep::Unseal { token: sealed.token }).await?;
    Ok(())
}

/// The other slots that must serve while the giver is offline. Where a quorum needs every slot,
/// calls wait for that moment instead.
fn needed_others(tools: &Tools) -> usize {
    tools
        .own
        .view
        .ledger()
        .map_or(0, |ledger| ledger.quorum.serving().min(ledger.quorum.replicas() - 1))
}

fn others_stay(tools: &Tools, piece: Holding, giver: &str) -> Result<(), Blocked> {
    let stays = |peer: &Peer| peer.name() != giver && peer.is_dependable();
    if tools.own.view.weakest(piece.rgid, stays) >= needed_others(tools) {
        return Ok(());
    }
    Err(Blocked::TooFewOthers(tools.own.view.absentees(piece.rgid, Some(piece.slot))))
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
