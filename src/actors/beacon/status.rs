//! Turns the view of the cluster into a report.

use std::rc::Rc;

use super::capacity::{overload, shortage};
use super::error::Unreachable;
use super::peer::Peer;
use super::verdict::{manual_step, verdict};
use super::view::{ClusterView, TRUSTED_SKEW_US};
use crate::protocol::actors::ActorStatus;
use crate::protocol::founding::name_order;
use crate::protocol::member::Standing;
use crate::protocol::status::{
    BackupStatus, BrickState, BrickStatus, HoldingStatus, MoveStatus, Status,
};
use crate::protocol::{Beacon, BrickId, Holding, KeyCounts, Ledger, NodeBeacon, Rgid, TABLES};

impl ClusterView {
    /// The cluster, by the beacons heard so far.
    pub fn status(&self) -> Status {
        let named = self.named_peers();
        let mut bricks: Vec<_> = named.values().map(|peer| self.brick_status(peer)).collect();
        bricks.sort_by(|a, b| name_order(&a.name).cmp(&name_order(&b.name)));
        let ledger = self.ledger();
        let replicas = ledger.as_ref().map_or(0, |ledger| ledger.quorum.replicas());
        let wanted_replicas = ledger.as_ref().and_then(|ledger| ledger.wanted_replicas());
        let moving = ledger.as_ref().map_or(0.0, |ledger| self.moving(ledger));
        let is_awaited = |brick: &BrickStatus| {
            matches!(brick.state, BrickState::Joining | BrickState::Rebuilding)
        };
        let notes = ledger.as_ref().map_or_else(Vec::new, |ledger| self.notes(ledger));
        for brick in &mut bricks {
            brick.needs_person = manual_step(brick, &named[&brick.name], ledger.is_some());
        }
        let manual_steps = bricks.iter().filter_map(|brick| brick.needs_person.clone());
        let reaches_all = |peer: &Rc<Peer>| {
            let is_listed = |name| named.contains_key(name);
            let node = peer.node();
            peer.node_health().is_ok()
                && node.as_ref().is_some_and(|seen| !seen.beacon.unusable.iter().any(is_listed))
        };
        let (disk_fill, overload) = (self.disk_fill(), overload(&named));
        let short = shortage(disk_fill, overload).map(|why| format!("{why}; add a brick"));
        let live_nodes = || {
            named.values().filter(|peer| peer.node_health().is_ok()).filter_map(|peer| peer.node())
        };
        let stewards =
            live_nodes().filter_map(|it| Some((it.beacon.steward?, it.beacon.name.clone())));
        let backups = live_nodes().filter_map(|seen| seen.beacon.backups.clone());
        let backup = backups.max_by_key(|&(read_ms, _)| read_ms).map(|(_, backup)| BackupStatus {
            age_ms: self.unix_ms().saturating_sub(backup.since_ms),
            ..backup
        });
        let chores = short.into_iter().chain(backup.as_ref().and_then(failing_backups));
        let status = Status {
            steward: stewards.max().map(|(_, name)| name),
            backup,
            disk_fill,
            overload,
            verdict: String::new(),
            needs_person: manual_steps.chain(notes.iter().cloned()).chain(chores).collect(),
            moves: ledger.as_deref().map_or_else(Vec::new, moves),
            healthy: self.is_healthy()
                && moving == 0.0
                && wanted_replicas.is_none()
                && !bricks.iter().any(|brick| brick.full)
                && !bricks.iter().any(is_awaited)
                && named.values().all(reaches_all),
            moving,
            notes,
            available: self.is_available(),
            cluster: self.cluster.get().map(ToString::to_string),
            replicas,
            wanted_replicas,
            format: ledger.as_ref().map_or(0, |ledger| ledger.format.0),
            table_keys: estimate_keys(named.values(), |beacon| Some(beacon.keys)),
            table_expiring_keys: estimate_keys(named.values(), |beacon| {
                Some(beacon.live_keys?.expiring)
            }),
            bricks,
        };
        let takes_writes =
            self.has_quorums(&[Rgid::ALL], |peer| peer.usable().is_ok() && !peer.is_full());
        Status { verdict: verdict(&status, takes_writes).into(), ..status }
    }

    /// The copies of the keyspace that are to change hands, or that a holder has yet to fill.
    fn moving(&self, ledger: &Ledger) -> f64 {
        let planned = ledger
            .moves()
            .map(|(holding, ..)| holding)
            .chain(ledger.orphans().map(|(holding, _)| holding));
        let unfilled = ledger.members.keys().filter_map(|&brick| {
            Some(unfilled(ledger, &*self.peer_of(brick)?.live_beacon().ok()?))
        });
        planned.chain(unfilled.flatten()).fold(0.0, |sum, holding| sum + holding.rgid.share())
    }

    fn notes(&self, ledger: &Ledger) -> Vec<String> {
        let runs_alone = |peer: &Rc<Peer>| {
            peer.node_health().is_ok() && peer.node().as_ref().is_some_and(|n| !n.beacon.launched)
        };
        let running = self.peers().into_iter().filter(runs_alone);
        let mut notes: Vec<_> = running.filter_map(|peer| ledger.why_retired(peer.id()?)).collect();
        notes.sort();
        notes.dedup();
        if let Some((_, seat)) = ledger.orphans().next() {
            notes.push(format!(
                "no brick is left to take the keys of {}; add one",
                ledger.name(seat.brick)
            ));
        }
        if let Some(wanted) =
            ledger.wanted_replicas().filter(|&wanted| wanted > ledger.active().count())
        {
            notes.push(format!(
                "{wanted} replicas need {wanted} bricks; add one, or use `dstore replicas`"
            ));
        }
        if ledger.crowded_share() > 0.0 && ledger.moves().next().is_none() {
            let percent = (100.0 * ledger.crowded_share()).ceil();
            notes.push(format!(
                "{percent}% of the keys have too many copies in one zone; run `dstore rebalance`"
            ));
        }
        notes
    }

    fn brick_status(&self, peer: &Peer) -> BrickStatus {
        let (node, brick) = (peer.node(), peer.brick());
        let node = node.as_ref().map(|seen| &*seen.beacon);
        let beacon = brick.as_ref().map(|seen| &*seen.beacon);
        let quarantined = peer.node_health().is_ok() && node.is_some_and(|node| node.quarantined);
        let (ledger, name) = (self.ledger(), peer.name());
        let member =
            ledger.as_ref().zip(peer.id()).and_then(|(ledger, id)| ledger.members.get(&id));
        let rebuilding = ledger
            .as_ref()
            .zip(beacon)
            .is_some_and(|(ledger, beacon)| is_rebuilding(ledger, beacon));
        let (state, why) = state_of(peer, beacon, quarantined, rebuilding);
        let clocks = self.clock().zip(peer.read(|state| state.clock));
        let skew_us = clocks.map_or(0, |(cluster, own)| cluster.skew_us(own));
        let (told, node_down) = match peer.node_health() {
            Ok(()) => (node.and_then(|node| node.trouble.clone()), None),
            Err(why) => (None, Some(format!("its node is down: {why}"))),
        };
        let live_node = node.filter(|_| peer.node_health().is_ok());
        let activity = live_node.and_then(|node| node.activity.clone());
        let waiting = activity.as_ref().and_then(|activity| activity.waiting.clone());
        let leaving = member.and_then(|member| departure(member.standing.get()));
        let live = beacon.filter(|_| peer.brick_health().is_ok());
        let disk = live.and_then(disk_trouble);
        let told = told.filter(|_| state != BrickState::Outdated);
        let details = [told, why, waiting, disk, leaving, clock_trouble(skew_us), node_down];
        let holdings = match (beacon, &ledger, peer.id()) {
            (Some(beacon), ..) if peer.brick_health().is_ok() => beacon.holdings.clone(),
            (_, Some(ledger), Some(id)) => ledger.holdings_of(id).collect(),
            _ => Vec::new(),
        };
        BrickStatus {
            share: holdings.iter().fold(0.0, |sum, holding| sum + holding.rgid.share()),
            zone: member.and_then(|member| member.profile.get().zone.clone()),
            weight: member.map_or(1.0, |member| member.weight()),
            bytes: beacon.map_or(0, |beacon| beacon.bytes),
            free_bytes: beacon.and_then(|beacon| beacon.free_bytes),
            behind: live_node
                .filter(|_| peer.usable().is_ok() && !rebuilding)
                .and_then(|node| node.behind),
            safe_to_stop: self.can_spare(&name),
            activity,
            needs_person: None,
            actors: live_node.map_or_else(Vec::new, actors),
            name,
            address: peer.address.to_string(),
            state,
            detail: details.into_iter().flatten().next(),
            pid: beacon.map(|beacon| beacon.pid),
            node_pid: node.map(|node| node.pid),
            version: node.and_then(|node| node.version.clone()),
            restarts: node.map_or(0, |node| node.restarts),
            restart_causes: node.map(|node| node.restart_causes.clone()).unwrap_or_default(),
            clients: live_node.map_or(0, |node| node.clients),
            http_port: node.and_then(|node| node.http_port),
            traffic: node.and_then(|node| node.traffic.clone()).unwrap_or_default(),
            load: live.map_or(0.0, |beacon| beacon.load.requests_per_second),
            full: live.is_some_and(|beacon| beacon.full),
            anomaly_threshold: node.map_or(0, |node| node.anomaly_threshold),
            keys: beacon
                .map_or(0, |beacon| beacon.keys.iter().fold(0, |sum, &n| n.saturating_add(sum))),
            clock_skew_ms: skew_us / 1000,
            learnt_thresholds: member
                .map(|member| member.lessons.get().thresholds.clone())
                .unwrap_or_default(),
            weight_factor: member.map(|member| member.lessons.get().weight_factor()),
            anomaly_score: node.map_or(0, |node| node.anomaly_score),
            statistics: beacon.map(|beacon| beacon.statistics.clone()),
            holdings: holdings.into_iter().map(holding_status).collect(),
        }
    }
}

/// With the reason, if the brick cannot be used.
fn state_of(
    peer: &Peer,
    beacon: Option<&Beacon>,
    quarantined: bool,
    rebuilding: bool,
) -> (BrickState, Option<String>) {
    match (peer.brick_health(), beacon, peer.usable()) {
        (Err(why @ Unreachable::Outdated { .. }), ..) => {
            (BrickState::Outdated, Some(why.to_string()))
        }
        (Err(_), ..) if quarantined => (BrickState::Quarantined, None),
        (Ok(()), ..) if rebuilding => (BrickState::Rebuilding, None),
        (Ok(()), Some(beacon), _) if beacon.holdings.is_empty() => (BrickState::Joining, None),
        (Ok(()), Some(beacon), _) if beacon.offline || beacon.withdrawn.is_some() => {
            (BrickState::Offline, None)
        }
        (_, _, Err(why)) => (BrickState::Down, Some(why.to_string())),
        (_, _, Ok(())) => (BrickState::Online, None),
    }
}

fn clock_trouble(skew_us: i64) -> Option<String> {
    (skew_us.unsigned_abs() > TRUSTED_SKEW_US).then(|| {
        let span = std::time::Duration::from_secs(skew_us.unsigned_abs() / 1_000_000);
        let side = if skew_us > 0 { "ahead of" } else { "behind" };
        format!("its clock is {} {side} the cluster's", humantime::format_duration(span))
    })
}

fn departure(standing: &Standing) -> Option<String> {
    let why = match standing {
        Standing::Active => return None,
        Standing::Leaving => "it is handing over its keys, to be removed",
        Standing::Lost { .. } => "it is given up for lost, and its keys are being rebuilt",
    };
    Some(why.into())
}

/// One failure is tried again, on another node.
fn failing_backups(backup: &BackupStatus) -> Option<String> {
    let why = backup.failure.as_ref().filter(|_| backup.age_ms / 2 > backup.every_ms)?;
    Some(format!("backups keep failing; {why}"))
}

fn actors(node: &NodeBeacon) -> Vec<ActorStatus> {
    let status = |name: &String| {
        let troubled = node.troubled_actors.iter().find(|actor| actor.name == *name);
        troubled.cloned().unwrap_or_else(|| ActorStatus::running(name))
    };
    node.actors.iter().map(status).collect()
}

fn holding_status(Holding { rgid, slot }: Holding) -> HoldingStatus {
    HoldingStatus { rgid: rgid.to_string(), slot: slot.0 }
}

fn moves(ledger: &Ledger) -> Vec<MoveStatus> {
    let name = |brick| ledger.name(brick).to_string();
    let planned = ledger.moves().map(|(holding, seat, successor)| MoveStatus {
        holding: holding_status(holding),
        from: name(seat.brick),
        to: name(successor),
    });
    planned.collect()
}

/// The seats that the brick has claimed and lacks the data for. One that it has just been handed
/// also counts, until it hears of that.
pub fn unfilled(ledger: &Ledger, beacon: &Beacon) -> Vec<Holding> {
    let held: Vec<_> = beacon.holdings.iter().map(|holding| holding.rgid).collect();
    let gaps = |Holding { rgid, slot }| {
        rgid.without(&held).into_iter().map(move |rgid| Holding { rgid, slot })
    };
    ledger.holdings_of(beacon.brick).flat_map(gaps).collect()
}

fn is_rebuilding(ledger: &Ledger, beacon: &Beacon) -> bool {
    let is_claimed = |holding: &Holding| {
        ledger.seats(*holding).any(|(_, seat)| seat.term.epoch > 0 && seat.term.moves == 0)
    };
    let is_successor = |lost: BrickId, successor| successor == beacon.brick && ledger.is_lost(lost);
    unfilled(ledger, beacon).iter().any(is_claimed)
        || ledger.moves().any(|(_, seat, successor)| is_successor(seat.brick, successor))
}

fn disk_trouble(beacon: &Beacon) -> Option<String> {
    match &beacon.ruin {
        Some(why) => Some(format!(
            "its files are damaged ({why}); it is rebuilt once the others can spare it"
        )),
        None if beacon.full => Some("its disk is full, so it takes only deletes".into()),
        None if beacon.damaged > 0 => {
            Some(format!("it has {} damaged records to repair", beacon.damaged))
        }
        None => None,
    }
}

/// The keys that the usable bricks count, divided by the copies of the keyspace that they hold.
fn estimate_keys<'a>(
    peers: impl Iterator<Item = &'a Rc<Peer>>,
    of: fn(&Beacon) -> Option<KeyCounts>,
) -> Vec<u64> {
    let (mut keys, mut copies) = ([0.0; TABLES], 0.0);
    for peer in peers.filter(|peer| peer.usable().is_ok()) {
        let Some(seen) = peer.brick() else { continue };
        let Some(counts) = of(&seen.beacon) else { continue };
        copies += seen.beacon.holdings.iter().map(|holding| holding.rgid.share()).sum::<f64>();
        keys.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count as f64);
    }
    keys.iter().map(|sum| (sum / copies).round() as u64).collect()
}
