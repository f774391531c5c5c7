//! Comparing the node's own brick with the other replicas, a page at a time, and fetching what it lacks.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::messages::{Behind, Compared, Fetched};
use super::orphans::Orphans;
use super::purge::{Purger, purged_before};
use super::tools::Tools;
use crate::actors::beacon::RequestError;
use crate::actors::dlib::Settle;
use crate::actors::replica::{BrickError, Pace, RECORD_BYTES, Replica, UpkeepError};
use crate::protocol::planted::Bug;
use crate::protocol::upkeep::{Detail, Survey, align};
use crate::protocol::{
    Head, Hold, Key, KeyPart, Kind, Op, Position, Record, Refusal, Reply, Version,
};

/// Comparing takes one part in this many of the time. A busy brick answers later, and so rests longer.
const DUTY_DIVISOR: u32 = 25;
const LONGEST_REST: Duration = Duration::from_secs(1);

/// Why a page was not brought up to date.
#[derive(Debug, thiserror::Error)]
enum PageError {
    #[error("it does not serve those keys")]
    NotServed,
    #[error("no other copy is online")]
    Alone,
    #[error(transparent)]
    Own(#[from] UpkeepError),
    #[error(transparent)]
    Brick(#[from] BrickError),
}

/// What other replicas have in one page, and the node's own brick lacks.
#[derive(Default)]
struct Gaps {
    /// The keys to fetch from each replica.
    lacking: Vec<Vec<Key>>,
    /// How many a full brick cannot take.
    refused: u64,
    /// The keys whose accepted values a full brick cannot take.
    accepted_values: Vec<Key>,
}

/// One walk through all that the brick holds.
pub struct Comparison<'a> {
    tools: &'a Tools,
    purger: Purger<'a>,
    orphans: Orphans,
    pace: Pace,
    /// The keys that it lacked, and those of them that it has since stored.
    lacked: u64,
    fetched: u64,
    is_complete: bool,
    /// A step waits for this walk, by the seating with this digest. It then takes even the newest
    /// versions, which may hide older ones, and needs every slot for every page.
    catching_up_by: Option<u64>,
    /// The fractions of the keyspace that the brick holds, and that have been compared.
    held: f64,
    compared: f64,
}

impl<'a> Comparison<'a> {
    pub fn new(tools: &'a Tools) -> Self {
        Comparison {
            tools,
            purger: Purger::new(tools),
            orphans: Orphans::default(),
            pace: Pace::new(),
            lacked: 0,
            fetched: 0,
            is_complete: true,
            catching_up_by: tools.catch_up_due(),
            held: 0.0,
            compared: 0.0,
        }
    }

    pub async fn run(mut self) -> Compared {
        let tools = self.tools;
        let Ok((_, beacon)) = tools.own.replica() else {
            return Compared { is_complete: false, fetched: 0, caught_up_by: None };
        };
        self.held = beacon.holdings.iter().map(|holding| holding.rgid.share()).sum();
        self.is_complete = !beacon.holdings.is_empty();
        for rgid in beacon.holdings.iter().map(|holding| holding.rgid) {
            let mut next = Some(rgid.first());
            while let Some(from) = next.filter(|&from| from <= rgid.last()) {
                // A purge elsewhere makes the first attempt fail, and teaches the second its floor.
                let page = match self.page(from).await {
                    Err(_) => self.page(from).await,
                    done => done,
                };
                let Ok(through) = page else {
                    self.is_complete = false;
                    // The rest of the range is unknown, unless the pages so far have shown that it lags.
                    if self.lacked == self.fetched {
                        self.tools.actor.tell(Behind(None));
                    }
                    break;
                };

                next = through.checked_add(1);
            }
        }
        self.purger.flush().await;
        let has_all = self.is_complete && self.lacked == self.fetched;
        let caught_up_by = self.catching_up_by.filter(|_| has_all);
        Compared { is_complete: self.is_complete, fetched: self.fetched, caught_up_by }
    }

    /// Brings one page up to date, and returns where it ends.
    async fn page(&mut self, from: Position) -> Result<Position, PageError> {
        let (tools, began) = (self.tools, Instant::now());
        let (me, beacon) = tools.own.replica()?;
        let (rgid, mut replicas) = tools.own.view.replicas(from);
        let place = replicas
            .iter()
            .position(|replica| replica.brick == me.brick)
            .ok_or(PageError::NotServed)?;
        let ledger = tools.own.ledger()?;
        let slots = ledger.quorum.replicas();
        self.catching_up_by
            .take_if(|began| replicas.len() < slots || *began != ledger.seating_digest());
        let is_catching_up = self.catching_up_by.is_some();
        // A purge raises the floors, which would make the others' catching up fail.
        let purges = place == 0
            && ledger.is_settled()
            && Bug::PurgeWithoutASlot.one_short(slots) <= replicas.len();
        replicas.swap(0, place);
        let (own, others) = (&replicas[0], &replicas[1..]);
        if others.is_empty() && !purges && !is_catching_up {
            return Err(PageError::Alone);
        }
        let detail = if purges { Detail::DeadBy(self.purger.horizon_ms()) } else { Detail::Digest };
        let page = own.survey(from, rgid.last(), detail).await?;
        let (mut everywhere, mut through) = (page.heads.clone(), page.through);
        let mut gaps = Gaps::default();
        let is_listed =
            |part: Key| page.heads.binary_search_by(|(other, _)| other.cmp(&part)).is_ok();
        let is_hold =
            |(key, head): &mut (Key, Head)| key.is(KeyPart::Hold) && Hold::is_in_force(head);
        tools.have_adopted(everywhere.extract_if(.., is_hold).collect()).await;
        everywhere.retain(|(key, _)| !purged_before(key).any(is_listed));
        self.orphans.keep_abandoned(tools, &mut everywhere).await;
        if !Replica::agree(others, from, &Survey { heads: Vec::new(), ..page }).await? {
            let rows;
            (rows, through) = align(Replica::list(&replicas, from, through).await?);
            let is_everywhere = |(key, dead): &(Key, _)| {
                rows.get(key).is_some_and(|heads| {
                    heads.iter().all(|head| head == dead) || Bug::PurgeOfWhatSomeLack.is_planted()
                }) && !purged_before(key).any(|part| rows.contains_key(&part))
            };
            everywhere.retain(is_everywhere);
            gaps = self.gaps(&rows, replicas.len(), beacon.full);
        }
        let Gaps { lacking, refused, accepted_values } = gaps;
        let duty_divisor = if ledger.is_settled() { DUTY_DIVISOR } else { 1 };
        let rest = (began.elapsed() * duty_divisor).min(LONGEST_REST);
        let count: u64 = lacking.iter().map(|keys| keys.len() as u64).sum();
        self.lacked += count + refused;
        self.catching_up_by.take_if(|_| !accepted_values.is_empty());
        self.compared += (through - from) as f64 / Position::MAX as f64;
        self.report();
        for (source, keys) in replicas.iter().zip(lacking) {
            // A fetch that fails must not keep the brick from the pages after this one.
            self.is_complete &= self.pull(own, source, keys).await.is_ok();
        }
        // An accepted value is purged only once it is everywhere. A full brick
        // cannot take these, so they are replaced by ones without a result.
        for keys in accepted_values.chunks(tools.window()) {
            join_all(keys.iter().map(|key| tools.settle(key.clone(), Settle::Updates))).await;
        }
        self.report();
        let purged =
            if purges { self.purger.add((rgid, slots), &replicas, everywhere).await } else { 0 };
        // A page with much to purge is worth its time, and the more deletes there are the more it has.
        let kept = 1.0 - purged as f64 / page.records.max(1) as f64;
        sleep(rest.mul_f64(kept.max(0.0).powi(8))).await;
        Ok(through)
    }

    /// Each row has a key's head on each of the `replicas`, the node's own first.
    fn gaps(&self, rows: &BTreeMap<Key, Vec<Head>>, replicas: usize, is_full: bool) -> Gaps {
        let now_us = self.tools.own.view.unix_ms().saturating_mul(1000);
        let young_us = self.tools.in_flight().as_micros() as u64;
        let is_young = |head: &Head| {
            self.catching_up_by.is_none() && head.version.time.abs_diff(now_us) < young_us
        };
        // The result of an update keeps the time of its base, so only its accepted value tells its age.
        let is_being_updated = |key: &Key| {
            rows.get(&key.with(KeyPart::Accepted)).is_some_and(|heads| heads.iter().any(is_young))
        };
        let mut gaps = Gaps { lacking: vec![Vec::new(); replicas], ..Gaps::default() };
        for (key, heads) in rows {
            let newer =
                heads.iter().enumerate().filter(|(_, head)| head.version > heads[0].version);
            if let Some((source, head)) = newer.max_by_key(|(_, head)| head.version)
                && !is_young(head)
                && !is_being_updated(key)
            {
                match (is_full, head.kind) {
                    (true, _) if key.is(KeyPart::Accepted) => {
                        gaps.accepted_values.push(key.with(KeyPart::Record))
                    }
                    (true, kind) if kind != Kind::Tombstone => gaps.refused += 1,
                    _ => gaps.lacking[source].push(key.clone()),
                }
            }
        }
        gaps
    }

    /// Keys are spread evenly, so the pages so far are a fair sample of the rest.
    fn report(&self) {
        let ahead = self.lacked as f64 * (self.held - self.compared).max(0.0)
            / self.compared.max(f64::MIN_POSITIVE);
        self.tools
            .actor
            .tell(Behind(Some((self.lacked - self.fetched).saturating_add(ahead.round() as u64))));
    }

    /// Copies `keys` as read-repair would. One that the source cannot read is left out.
    async fn pull(
        &mut self,
        own: &Replica,
        source: &Replica,
        mut keys: Vec<Key>,
    ) -> Result<(), BrickError> {
        while !keys.is_empty() {
            let next = keys.iter().take(self.tools.window()).cloned().collect();
            let (records, _) = source.fetch(next).await?;
            let bytes = records
                .iter()
                .flatten()
                .map(|record| record.value.len() as u64 + 2 * RECORD_BYTES)
                .sum();
            let repair =
                |(key, record): (Key, Option<_>)| Some(store(self.tools, own, key, record?));
            let outcomes =
                join_all(keys.drain(..records.len()).zip(records).filter_map(repair)).await;
            let stored = outcomes.iter().flatten().count() as u64;
            self.fetched += stored;
            self.tools.actor.tell(Fetched(stored));
            outcomes.into_iter().try_for_each(|outcome| outcome)?;
            self.pace.spend(bytes, self.tools.gentle_rate()).await;
        }
        Ok(())
    }
}

/// Writes `record` to the node's own brick. If a promise bars it there, an update decides the key,
/// unless a write quorum has the record: every update has then seen it.
async fn store(tools: &Tools, own: &Replica, key: Key, record: Record) -> Result<(), BrickError> {
    let write = Op::Write { key: key.clone(), record: record.clone(), call: None };
    match own.call(write).await {
        Err(barred @ BrickError { cause: RequestError::Refused(Refusal::Barred(_)), .. }) => {
            if is_on_a_quorum(tools, &key, record.version).await {
                return own.call(Op::Mend { key, record }).await.map(drop);
            }
            if tools.settle(key, Settle::AndLift).await { Ok(()) } else { Err(barred) }
        }
        // The steward alone decides what a held key shows.
        Ok(Reply::Held) => own.call(Op::Mend { key, record }).await.map(drop),
        outcome => outcome.map(drop),
    }
}

async fn is_on_a_quorum(tools: &Tools, key: &Key, version: Version) -> bool {
    let view = &tools.own.view;
    let (_, replicas) = view.replicas(key.position());
    let replies = join_all(replicas.iter().map(|replica| replica.call(Op::ReadTs(key.clone()))));
    let holds = |reply: &&Reply| matches!(reply, Reply::Head(head) if head.version == version);
    let holders = replies.await.iter().flatten().filter(holds).count();
    view.ledger().is_some_and(|ledger| holders >= ledger.quorum.write())
}
