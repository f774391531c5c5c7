//! What a status comes down to, for a person.

use super::error::Unreachable;
use super::peer::Peer;
use super::view::TRUSTED_SKEW_US;
use crate::protocol::status::{Activity, BrickState, BrickStatus, Status};

pub fn verdict(status: &Status, takes_writes: bool) -> &'static str {
    match (status.healthy, status.available, &status.cluster) {
        (true, ..) => "healthy: every copy of every key is online",
        (_, true, _) if !takes_writes => {
            "full: some keys can only be read and deleted, for lack of disk space"
        }
        (_, true, _) if status.bricks.iter().any(|brick| brick.full) => {
            "degraded: every key is served, but a disk is full"
        }
        (_, true, _) if status.wanted_replicas.is_some() && status.bricks.iter().all(answers) => {
            "moving: every key is served, and the number of copies is changing"
        }
        (_, true, _) if is_only_moving(status) => {
            "moving: every key is served, and some are changing bricks"
        }
        (_, true, _) if status.bricks.iter().all(|brick| brick.state == BrickState::Online) => {
            "degraded: every copy is online, but not every node answers and reaches them all"
        }
        (_, true, _) => "degraded: every key is served, but some copies are not online",
        (_, _, Some(_)) => "unavailable: some keys have too few copies online",
        (_, _, None) => "waiting: the cluster has not been founded yet",
    }
}

fn answers(brick: &BrickStatus) -> bool {
    !matches!(brick.state, BrickState::Down | BrickState::Quarantined | BrickState::Outdated)
}

fn is_only_moving(status: &Status) -> bool {
    let is_well = |brick: &BrickStatus| {
        matches!(brick.state, BrickState::Online | BrickState::Offline | BrickState::Joining)
    };
    status.bricks.iter().all(is_well)
        && (status.moving > 0.0
            || status.bricks.iter().any(|brick| brick.state == BrickState::Joining))
}

/// What the cluster cannot do for this brick by itself, if anything.
pub fn manual_step(brick: &BrickStatus, peer: &Peer, is_founded: bool) -> Option<String> {
    let (name, detail) = (&brick.name, brick.detail.as_deref().unwrap_or_default());
    let held_up = brick.activity.as_ref().filter(|activity| Activity::awaits_consent(activity));
    Some(if let Err(why) = peer.node_health() {
        let or = if is_founded { ", or if it is gone for good, use `dstore replace`" } else { "" };
        format!("{name}: its node does not answer ({why}); start it{or}")
    } else if let Some(Activity { waiting: Some(why), .. }) = held_up {
        format!("{name}: {why}")
    } else if let Err(why @ Unreachable::RolledBack(_)) = peer.brick_health() {
        format!(
            "{name}: {why}; it is rebuilt once the other copies are online, \
             or stop all nodes and start them again to go on with what it has"
        )
    } else if brick.state == BrickState::Outdated {
        format!("{name}: {detail}")
    } else if brick.state == BrickState::Quarantined {
        format!("{name}: find out from its node's log why it has had {detail}")
    } else if brick.full {
        format!(
            "{name}: its disk is full, so it takes only deletes; free some space, or add a brick"
        )
    } else if brick.clock_skew_ms.unsigned_abs() > TRUSTED_SKEW_US / 1000 {
        format!("{name}: its clock is {} s off; set it", brick.clock_skew_ms.unsigned_abs() / 1000)
    } else {
        return None;
    })
}
