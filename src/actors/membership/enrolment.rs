//! A brick's own line in the ledger, and what becomes of earlier bricks of the same name.

use tokio::time::Instant;

use super::Settings;
use super::waiting::Waiting;
use crate::actors::events::Events;
use crate::actors::replica::OwnBrick;
use crate::protocol::ledger::MAX_MEMBERS;
use crate::protocol::member::{Member, Profile, Standing, UNIT_WEIGHT};
use crate::protocol::{Address, Beacon, BrickId, Ledger};

/// A brick of the same name is taken for a former self once it has been silent for so many periods.
const NAMESAKE_PERIODS: u32 = 4;

pub struct Enrolment {
    own: OwnBrick,
    settings: Settings,
    events: Events,
    namesake_silent_since: Option<Instant>,
}

impl Enrolment {
    pub fn new(own: OwnBrick, settings: Settings, events: Events) -> Enrolment {
        Enrolment { own, settings, events, namesake_silent_since: None }
    }

    /// Enters the brick in `ledger`, in place of any former self.
    pub fn enrol(&mut self, ledger: &mut Ledger, beacon: &Beacon) -> Result<(), Waiting> {
        let (name, me) = (&self.own.name.clone(), beacon.brick);
        self.check_original(me)?;
        let is_namesake = |id: BrickId| id != me && ledger.name(id) == name;
        let namesakes: Vec<BrickId> = (ledger.members.keys().copied())
            .filter(|&id| is_namesake(id) && !ledger.is_lost(id) && !ledger.is_retired(id))
            .collect();
        let has_seats = |id| ledger.holdings_of(id).next().is_some();
        // Two bricks of one name may each have given the other up for lost. One must come back.
        let is_last_of_name = namesakes.is_empty() && ledger.named(name).is_some();
        let may_succeed = match ledger.standing(me) {
            None | Some(Standing::Active) => true,
            // While it can only call out, the others' rebuild must go on.
            _ if ledger.is_given_up(me) => self.own.view.is_heard_by_any(name),
            // This brick's volume was missing for a while, and the empty brick that stood in took no seat.
            Some(Standing::Lost { replacement: Some(next) }) => {
                is_namesake(next)
                    && !namesakes.iter().any(|&id| has_seats(id))
                    && (has_seats(me) || is_last_of_name)
            }
            Some(_) => false,
        };
        // Neither a wipe nor damage undoes a removal.
        let was_removed = beacon.salvaged.is_some()
            && ledger.named(name).is_none()
            && !ledger.members.keys().any(|&id| is_namesake(id) && ledger.is_given_up(id));
        let is_leaving = !ledger.members.contains_key(&me)
            && (was_removed && ledger.members.keys().any(|&id| is_namesake(id))
                || namesakes.iter().any(|&id| !ledger.is_active(id)));
        let former = ledger.members.get(&me).or_else(|| ledger.members.get(namesakes.first()?));
        let profile = self.profile(me, former.map(|member| member.profile.get()));
        if may_succeed {
            self.wait_for_silence(ledger, &namesakes, &profile.address)?;
            if !ledger.members.contains_key(&me) {
                if ledger.members.len() >= MAX_MEMBERS {
                    return Err(Waiting::TooManyMembers);
                }
                ledger.members.insert(me, Member::new(name.clone(), profile.clone()));
                let detail = match (&beacon.salvaged, namesakes.is_empty()) {
                    (Some(note), _) => note,
                    (None, true) => "it is new to the cluster",
                    (None, false) => "it is empty, and takes the place of its former self",
                };
                self.events.record(name, "joined", detail);
            }
            if ledger.is_given_up(me) {
                ledger.take_back(me);
                self.events.record(name, "joined", "it is back, after it was given up for lost");
            }
            ledger.set_standing(me, if is_leaving { Standing::Leaving } else { Standing::Active });
            namesakes.into_iter().for_each(|former| ledger.lose(former, Some(me)));
        }
        ledger.members.entry(me).and_modify(|member| member.profile.set(profile));
        Ok(())
    }

    /// A brick may have moved from the address in the ledger, but must not also be running there.
    fn check_original(&self, me: BrickId) -> Result<(), Waiting> {
        let own = self.own.peer().map_err(|_| Waiting::OwnBrick)?;
        let Some(recorded) =
            self.own.view.peers().into_iter().find(|peer| peer.expected() == Some(me))
        else {
            return Ok(());
        };
        match recorded.is_original_of(&own) {
            Some(false) => Ok(()),
            // The copy could not reach this node when it started, and took the address.
            Some(true) if !recorded.uptime().is_zero() && own.uptime() > recorded.uptime() => {
                Ok(())
            }
            Some(true) => Err(Waiting::Copy(recorded.address.clone())),
            None => Err(Waiting::FormerSelf),
        }
    }

    /// Two hosts that were given one name by mistake must not fence each other.
    fn wait_for_silence(
        &mut self,
        ledger: &Ledger,
        namesakes: &[BrickId],
        own: &Address,
    ) -> Result<(), Waiting> {
        let answers =
            |&id: &BrickId| self.own.view.peer_of(id).filter(|peer| peer.brick_health().is_ok());
        if let Some(other) = namesakes.iter().find_map(answers) {
            self.namesake_silent_since = None;
            return Err(Waiting::SameName(other.address.clone()));
        }
        let is_elsewhere = |id| ledger.members[id].profile.get().address != *own;
        if !namesakes.iter().any(is_elsewhere) {
            self.namesake_silent_since = None;
        } else if self.namesake_silent_since.get_or_insert_with(Instant::now).elapsed()
            < NAMESAKE_PERIODS * self.own.beacon_period
        {
            return Err(Waiting::FormerSelf);
        }
        Ok(())
    }

    fn profile(&self, me: BrickId, former: Option<&Profile>) -> Profile {
        let (settings, view) = (&self.settings, &self.own.view);
        let is_me = |address: &&Address| {
            view.peer(address).is_some_and(|peer| {
                peer.brick().as_ref().is_some_and(|seen| seen.beacon.brick == me)
            })
        };
        let listed = settings.peers.iter().find(is_me);
        Profile {
            address: settings
                .advertise
                .as_ref()
                .or(listed)
                .unwrap_or(&settings.public_address)
                .clone(),
            zone: settings.zone.clone().or_else(|| former?.zone.clone()),
            weight: settings.weight.or(former.map(|former| former.weight)).unwrap_or(UNIT_WEIGHT),
        }
    }
}
