//! What an operator asks for, as edits of the ledger.

use std::rc::Rc;

use futures_util::future::LocalBoxFuture;

use super::tools::Tools;
use crate::protocol::capacity::HIGH_FILL;
use crate::protocol::copies::MAX_STEPS;
use crate::protocol::format::Feature;
use crate::protocol::founding::name_order;
use crate::protocol::member::Standing;
use crate::protocol::upkeep::{NewNode, Reshape};
use crate::protocol::{BrickId, Holding, Ledger, Quorum, Refusal, Reply};

/// Starts one more node of `up` or `launch`, and returns its name.
pub type Grower =
    Rc<dyn Fn(NewNode) -> LocalBoxFuture<'static, Result<String, Box<dyn std::error::Error>>>>;

/// Why a wish cannot be granted as it is.
#[derive(Debug, thiserror::Error)]
enum Impossible {
    #[error(
        "this cluster was not started by `dstore up` or `dstore launch`; \
         to add a brick, run `dstore node --peers ...` on an empty directory"
    )]
    NotLaunched,
    #[error("there is no brick named {name:?}; the names include {known}")]
    NoSuchBrick { name: String, known: String },
    #[error(
        "{remaining} bricks would remain, and {replicas} replicas need {replicas}; add a brick first"
    )]
    TooFewRemain { remaining: usize, replicas: usize },
    #[error(
        "it does not answer, so it cannot hand its keys over; start it, \
         or if it is gone for good, add --gone or use `dstore replace`"
    )]
    Silent,
    #[error(
        "{0}; start {1} first, with `dstore node --peers ...` on an empty directory or with `dstore add`"
    )]
    NotStarted(Box<Impossible>, String),
    #[error("{0} still answers; `dstore remove {0}` moves its keys without risk")]
    StillAnswers(String),
    #[error("{0} does not answer, or is being removed; choose a running brick")]
    NotRunning(String),
    #[error("{new} already has copies of the same keys; replace {old} with a new brick")]
    SameKeys { old: String, new: String },
    #[error("too few bricks would remain for some of the keys; replace {0} with a new brick")]
    SomeKeysUncovered(String),
    #[error("{replicas} replicas need {replicas} bricks, not {bricks}; add bricks first")]
    TooFewBricks { bricks: usize, replicas: u8 },
    #[error("the disks would be over {:.0}% full; add bricks first", 100.0 * HIGH_FILL)]
    NoRoom,
    #[error(
        "the cluster was founded with thresholds that are not majorities; \
         restore a backup into a new cluster instead"
    )]
    OwnThresholds,
    #[error("the number has changed too often; restore a backup into a new cluster instead")]
    TooManySteps,
}

impl From<Impossible> for Refusal {
    fn from(why: Impossible) -> Refusal {
        Refusal::Invalid(why.to_string())
    }
}

pub async fn grant(
    tools: &Tools,
    grower: Option<Grower>,
    request: Reshape,
) -> Result<Reply, Refusal> {
    tools.own.view.refresh().await;
    let mut ledger = tools
        .own
        .view
        .ledger()
        .ok_or_else(|| Refusal::NotNow(tools.own.view.why_no_cluster()))?
        .as_ref()
        .clone();
    let (brick, wish) = match request {
        Reshape::Add(node) => {
            let grower = grower.ok_or(Impossible::NotLaunched)?;
            return grower(node)
                .await
                .map(Reply::Name)
                .map_err(|why| Refusal::Invalid(why.to_string()));
        }
        Reshape::Remove { brick, gone } => {
            remove(tools, &mut ledger, &brick, gone)?;
            (brick, "an operator removes it".to_owned())
        }
        Reshape::Replace { old, new } => {
            replace(tools, &mut ledger, &old, &new)?;
            (old, format!("an operator replaces it with {new}"))
        }
        Reshape::Replicas(replicas) => {
            resize(tools, &mut ledger, replicas)?;
            ("*".into(), format!("an operator sets replicas to {replicas}"))
        }
        Reshape::Rebalance => {
            let capacities = if tools.settings.relieve_disks {
                tools.own.view.capacities()
            } else {
                Default::default()
            };
            ledger = ledger.rebalanced_to(&ledger.weights(), &capacities);
            ("*".into(), "an operator asked for a rebalance".to_owned())
        }
    };
    let ledger = ledger.with_orphans_adopted();
    if tools.own.view.ledger().as_deref() != Some(&ledger) {
        tools.events.record(&brick, "planned", wish);
        tools.own.view.learn(&ledger).await.map_err(|why| Refusal::NotNow(why.to_string()))?;
    }
    let others = tools.own.view.bricks_with_another_ledger();
    match tools.own.view.spread_ledger(&others).await {
        0 if !others.is_empty() => Ok(Reply::Failed("no brick has stored the plan yet".into())),
        _ => Ok(Reply::Done),
    }
}

fn find(ledger: &Ledger, name: &str) -> Result<BrickId, Impossible> {
    let given_up = || {
        let mut members = ledger.members.keys().copied();
        members.find(|&brick| ledger.is_given_up(brick) && ledger.name(brick) == name)
    };
    ledger.named(name).or_else(given_up).ok_or_else(|| {
        let current = ledger.members.iter().filter(|(id, _)| !ledger.is_retired(**id));
        let mut names: Vec<_> = current.map(|(_, member)| member.name.as_str()).collect();
        names.sort_by_key(|name| name_order(name));
        names.truncate(10);
        Impossible::NoSuchBrick { name: name.into(), known: names.join(", ") }
    })
}

fn answers(tools: &Tools, brick: BrickId) -> bool {
    tools.own.view.peer_of(brick).is_some_and(|peer| peer.brick_health().is_ok())
}

fn remove(tools: &Tools, ledger: &mut Ledger, name: &str, gone: bool) -> Result<(), Impossible> {
    let brick = find(ledger, name)?;
    let replicas = ledger.quorum.replicas().max(ledger.wanted_replicas().unwrap_or(0));
    let has_seats = ledger.holdings_of(brick).next().is_some();
    let remaining =
        ledger.members.iter().filter(|(id, member)| **id != brick && member.is_active()).count();
    if remaining < replicas {
        return Err(Impossible::TooFewRemain { remaining, replicas });
    } else if answers(tools, brick) || !has_seats {
        ledger.set_standing(brick, Standing::Leaving);
    } else if gone {
        ledger.lose(brick, None);
    } else {
        return Err(Impossible::Silent);
    }
    Ok(())
}

fn replace(tools: &Tools, ledger: &mut Ledger, old: &str, new: &str) -> Result<(), Impossible> {
    let lost = find(ledger, old)?;
    let replacement =
        find(ledger, new).map_err(|why| Impossible::NotStarted(Box::new(why), new.into()))?;
    if answers(tools, lost) {
        return Err(Impossible::StillAnswers(old.into()));
    } else if !answers(tools, replacement) || !ledger.is_active(replacement) {
        return Err(Impossible::NotRunning(new.into()));
    }
    let can_take =
        |holding: Holding| ledger.group_at(holding.rgid.first()).slot_of(replacement).is_none();
    if ledger.holdings_of(lost).next().is_some() && !ledger.holdings_of(lost).any(can_take) {
        return Err(Impossible::SameKeys { old: old.into(), new: new.into() });
    }
    // What it had planned as a newcomer would keep it from these seats.
    let planned = ledger
        .moves()
        .filter(|&(_, seat, successor)| successor == replacement && ledger.is_active(seat.brick));
    for holding in planned.map(|(holding, ..)| holding).collect::<Vec<_>>() {
        ledger.edit(holding, |seat| seat.successor.set(None));
    }
    ledger.lose(lost, Some(replacement));
    match ledger.with_orphans_adopted().orphans().any(|(_, seat)| seat.brick == lost) {
        true => Err(Impossible::SomeKeysUncovered(old.into())),
        false => Ok(()),
    }
}

fn resize(tools: &Tools, ledger: &mut Ledger, replicas: u8) -> Result<(), Refusal> {
    let (view, now) = (&tools.own.view, ledger.quorum.replicas());
    let wanted =
        Quorum::new(replicas, None, None).map_err(|why| Refusal::Invalid(why.to_string()))?;
    if ledger.wanted_replicas().unwrap_or(now) == wanted.replicas() {
        return Ok(());
    }
    view.check_enabled(Feature::Resizing)?;
    let (bricks, grows): (Vec<_>, _) = (ledger.active().collect(), wanted.replicas() > now);
    let obstacle = if Quorum::new(now as u8, None, None) != Ok(ledger.quorum) {
        Impossible::OwnThresholds
    } else if ledger.copies.steps.saturating_add(now.abs_diff(wanted.replicas()) as u16) > MAX_STEPS
    {
        Impossible::TooManySteps
    } else if grows && bricks.len() < wanted.replicas() {
        Impossible::TooFewBricks { bricks: bricks.len(), replicas }
    } else if grows && view.capacities().least_fill(&bricks, wanted.replicas()) >= HIGH_FILL {
        Impossible::NoRoom
    } else {
        ledger.copies.wanted.set(Some(replicas));
        return Ok(());
    };
    Err(obstacle.into())
}
