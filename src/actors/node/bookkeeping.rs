//! Keeps the node's own line in the ledger true, and spreads the ledger.
//!
//! Ledgers mostly spread by being fetched. A newcomer's would not, since nobody watches it yet, so
//! a node also pushes its own to one brick that differs in each period.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{State, founding};
use crate::actors::beacon::Peer;
use crate::actors::replica::Replica;
use crate::protocol::ledger::MAX_MEMBERS;
use crate::protocol::member::{Member, Profile, Standing, UNIT_WEIGHT};
use crate::protocol::upkeep::{Pass, Upkeep};
use crate::protocol::{Address, Beacon, BrickId, Ledger};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LAST_PAUSE: Duration = Duration::from_millis(200);
/// What holds a node up is logged once it has lasted this long.
const REPORT_AFTER: Duration = Duration::from_secs(2);
/// A brick of the same name is taken for a former self once it has been silent for so many periods.
const NAMESAKE_PERIODS: u32 = 4;

const TOLD_AT_ONCE: usize = 4;

pub async fn keep_books(state: Rc<State>) {
    let (mut pause, mut since, mut reported) = (FIRST_PAUSE, Instant::now(), false);
    let mut clerk = Clerk { state: &state, namesake_silent_since: None };
    loop {
        let trouble = clerk.turn().await.err();
        if state.membership_trouble.replace(trouble.clone()) != trouble {
            (pause, since, reported) = (FIRST_PAUSE, Instant::now(), false);
        } else if let Some(why) = &trouble
            && since.elapsed() > REPORT_AFTER
            && !std::mem::replace(&mut reported, true)
        {
            tracing::warn!(node = %state.plan.name, "{why}");
        }
        sleep(if trouble.is_some() { pause } else { state.plan.beacon_period }).await;
        pause = LAST_PAUSE.min(pause * 2);
    }
}

struct Clerk<'a> {
    state: &'a State,
    namesake_silent_since: Option<Instant>,
}

impl Clerk<'_> {
    /// An error says why the node's brick has no place in the cluster.
    async fn turn(&mut self) -> Result<(), String> {
        let state = self.state;
        let own = state.own_peer().ok_or("it has too many peers")?;
        let Ok(beacon) = own.live_beacon() else {
            return state.dlib.ledger().map(drop).ok_or_else(|| "waiting for its brick".into());
        };
        if beacon.cluster.is_none() {
            founding::join(state, &own, &beacon).await?;
            return Err("it is joining".into());
        }
        let known = state.dlib.ledger().ok_or("waiting for its brick")?;
        let mut ledger = known.as_ref().clone();
        self.enrol(&mut ledger, &beacon)?;
        if ledger.orphans().next().is_some() {
            ledger = ledger.with_orphans_adopted();
        }
        if ledger != *known {
            let _ = state.publish(&ledger).await;
        } else {
            let _ = state.save_ledger().await;
            let behind = state.bricks_with_another_ledger();
            if let Some(index) =
                behind.len().checked_sub(1).map(|last| state.dlib.host.random(..=last as u64))
            {
                // Not awaited: its disk may be stalled.
                behind[index as usize].tell(Upkeep::Merge(ledger.clone()));
            }
        }
        ledger.why_retired(beacon.brick).map_or(Ok(()), Err)
    }

    /// Enters the brick in `ledger`, in place of any former self.
    fn enrol(&mut self, ledger: &mut Ledger, beacon: &Beacon) -> Result<(), String> {
        let (state, me) = (self.state, beacon.brick);
        let name = &state.plan.name;
        let is_namesake = |id: BrickId| id != me && ledger.name(id) == name;
        let namesakes: Vec<BrickId> = (ledger.members.keys().copied())
            .filter(|&id| is_namesake(id) && !ledger.is_lost(id) && !ledger.is_retired(id))
            .collect();
        let has_seats = |id| ledger.holdings_of(id).next().is_some();
        // Two that each gave the other up for lost would both wait for ever.
        let is_last_of_name = namesakes.is_empty() && ledger.named(name).is_some();
        let may_succeed = match ledger.standing(me) {
            None | Some(Standing::Active) => true,
            // Its volume was missing for a while, and the empty brick of that time took nothing.
            Some(Standing::Lost { replacement: Some(next) }) => {
                is_namesake(next)
                    && !namesakes.iter().any(|&id| has_seats(id))
                    && (has_seats(me) || is_last_of_name)
            }
            Some(_) => false,
        };
        // Neither a wipe nor damage undoes a removal.
        let was_removed = beacon.salvaged.is_some() && ledger.named(name).is_none();
        let is_leaving = !ledger.members.contains_key(&me)
            && (was_removed && ledger.members.keys().any(|&id| is_namesake(id))
                || namesakes.iter().any(|&id| !ledger.is_active(id)));
        let former = ledger.members.get(&me).or_else(|| ledger.members.get(namesakes.first()?));
        let profile = self.profile(me, former.map(|member| member.profile.get()));
        if may_succeed {
            self.wait_for_silence(ledger, &namesakes, &profile.address)?;
            if !ledger.members.contains_key(&me) {
                if ledger.members.len() >= MAX_MEMBERS {
                    return Err(format!(
                        "the cluster has had {MAX_MEMBERS} bricks, and takes no more"
                    ));
                }
                ledger.members.insert(me, Member::new(name.clone(), profile.clone()));
                let detail = match (&beacon.salvaged, namesakes.is_empty()) {
                    (Some(note), _) => note,
                    (None, true) => "it is new to the cluster",
                    (None, false) => "it is empty, and takes the place of its former self",
                };
                state.record(name, "joined", detail);
            }
            ledger.set_standing(me, if is_leaving { Standing::Leaving } else { Standing::Active });
            namesakes.into_iter().for_each(|former| ledger.lose(former, Some(me)));
        }
        ledger.members.entry(me).and_modify(|member| member.profile.set(profile));
        Ok(())
    }

    /// Two hosts that were given one name by mistake must not fence each other.
    fn wait_for_silence(
        &mut self,
        ledger: &Ledger,
        namesakes: &[BrickId],
        own: &Address,
    ) -> Result<(), String> {
        let state = self.state;
        let answers =
            |&id: &BrickId| state.dlib.peer_of(id).filter(|peer| peer.brick_health().is_ok());
        if let Some(other) = namesakes.iter().find_map(answers) {
            self.namesake_silent_since = None;
            return Err(format!(
                "the running node at {} has the same name; give this one another --name",
                other.address
            ));
        }
        let is_elsewhere = |id| ledger.members[id].profile.get().address != *own;
        if !namesakes.iter().any(is_elsewhere) {
            self.namesake_silent_since = None;
        } else if self.namesake_silent_since.get_or_insert_with(Instant::now).elapsed()
            < NAMESAKE_PERIODS * state.plan.beacon_period
        {
            return Err("it is making sure that its former self is gone".into());
        }
        Ok(())
    }

    fn profile(&self, me: BrickId, former: Option<&Profile>) -> Profile {
        let (plan, dlib) = (&self.state.plan, &self.state.dlib);
        let is_me = |address: &&Address| {
            dlib.peer(address).is_some_and(|peer| {
                peer.brick().as_ref().is_some_and(|seen| seen.beacon.brick == me)
            })
        };
        let listed = plan.peers.iter().find(is_me);
        Profile {
            address: plan.advertise.as_ref().or(listed).unwrap_or(&plan.public_address).clone(),
            zone: plan.zone.clone().or_else(|| former?.zone.clone()),
            weight: plan.weight.or(former.map(|former| former.weight)).unwrap_or(UNIT_WEIGHT),
        }
    }
}

impl State {
    /// The node's own brick, and its last beacon.
    pub fn own_replica(&self) -> Result<(Replica, Beacon), String> {
        let peer = self.own_peer().ok_or("its node has too many peers")?;
        let beacon =
            peer.live_beacon().map(std::rc::Rc::unwrap_or_clone).map_err(|why| why.to_string())?;
        Ok((Replica { peer, brick: beacon.brick, pass: Pass::None }, beacon))
    }

    /// Makes sure that the node's own brick has all that its Dlib knows.
    pub async fn save_ledger(&self) -> Result<(), String> {
        let (own, beacon) = self.own_replica()?;
        let ledger = self.dlib.ledger().ok_or("it has no ledger yet")?;
        if beacon.cluster.map(|(_, digest)| digest) != self.dlib.ledger_digest() {
            own.ask(Upkeep::Merge(ledger.as_ref().clone())).await?;
            own.peer.refresh().await;
        }
        Ok(())
    }

    /// Adopts an edited ledger, and stores it on the node's own brick.
    pub async fn publish(&self, ledger: &Ledger) -> Result<(), String> {
        self.dlib.learn(ledger).await.map_err(|why| why.to_string())?;
        let saved = self.save_ledger().await;
        // A few more are told at once; their nodes then fetch it for the rest.
        for other in self.bricks_with_another_ledger().iter().take(TOLD_AT_ONCE) {
            other.tell(Upkeep::Merge(ledger.clone()));
        }
        saved
    }

    /// Has `bricks` store the Dlib's ledger, and counts those that did.
    pub async fn spread(&self, bricks: &[Replica]) -> usize {
        let Some(ledger) = self.dlib.ledger() else { return 0 };
        let merges = bricks.iter().map(|brick| brick.ask(Upkeep::Merge(ledger.as_ref().clone())));
        join_all(merges).await.iter().flatten().count()
    }

    pub fn bricks_with_another_ledger(&self) -> Vec<Replica> {
        let differs = |peer: Rc<Peer>| {
            let (brick, (_, digest)) = peer
                .brick()
                .as_ref()
                .and_then(|seen| Some((seen.beacon.brick, seen.beacon.cluster?)))?;
            let replica = Replica { peer, brick, pass: Pass::None };
            (replica.peer.usable().is_ok() && Some(digest) != self.dlib.ledger_digest())
                .then_some(replica)
        };
        self.dlib.peers().into_iter().filter_map(differs).collect()
    }
}

impl From<crate::actors::replica::BrickError> for String {
    fn from(error: crate::actors::replica::BrickError) -> String {
        error.to_string()
    }
}
