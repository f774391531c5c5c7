//! Makes a range of the node's own brick equal to what other bricks have, a page at a time.
//!
//! Only what differs travels. So a copy that was cut short resumes, and a second pass is quick.

use futures_util::future::{join, join_all};
use futures_util::stream::{self, StreamExt, TryStreamExt};

use super::blocked::Blocked;
use super::messages::Copied;
use super::tools::Tools;
use crate::actors::replica::{HEAD_BYTES, Pace, RECORD_BYTES, Replica};
use crate::protocol::planted::Bug;
use crate::protocol::upkeep::{Detail, Pass, Upkeep, align};
use crate::protocol::{Assignment, Head, Key, Position, Record, Rgid, Version};

/// Keys are asked for in batches with about this much in values.
const BATCH_BYTES: u64 = 896 << 10;
const BATCHES_AHEAD: usize = 4;

/// Where a page comes from.
pub struct Sources {
    pub replicas: Vec<Replica>,
    /// How many must answer.
    pub needed: usize,
    /// A key that is damaged on all that have it is left out.
    pub skips_damage: bool,
    /// The sources are too few to have every write, so what only the own brick has is kept.
    pub keeps_own: bool,
    /// Bytes a second; `None` while the range is offline, and the copy must be quick.
    pub rate: Option<usize>,
}

/// A range that is being filled.
pub struct Intake<'a> {
    tools: &'a Tools,
    own: Replica,
    token: u64,
    rgid: Rgid,
    pace: Pace,
    /// The highest floor of any source. It stands in for the tombstones that they have purged.
    pub floor_us: u64,
}

impl<'a> Intake<'a> {
    pub async fn begin(tools: &'a Tools, rgid: Rgid) -> Result<Intake<'a>, Blocked> {
        let (mut own, _) = tools.own.replica()?;
        let token = own.number(Upkeep::BeginIntake(rgid)).await?;
        own.pass = Pass::Token(token);
        Ok(Intake { tools, own, token, rgid, pace: Pace::new(), floor_us: 0 })
    }

    /// Copies the whole range from one brick.
    pub async fn copy_from(
        &mut self,
        source: &Replica,
        rate: impl Fn() -> Option<usize>,
    ) -> Result<(), Blocked> {
        self.copy_all(std::slice::from_ref(source), rate).await
    }

    /// Empties the range, and takes only the floors from `sources`.
    pub async fn clear(&mut self, sources: &Sources) -> Result<(), Blocked> {
        self.copy_all(&[], || None).await?;
        let first = self.rgid.first();
        let asked =
            sources.replicas.iter().map(|source| source.survey(first, first, Detail::Digest));
        let surveys: Vec<_> = join_all(asked).await.into_iter().flatten().collect();
        self.floor_us = surveys.iter().map(|survey| survey.floor_us).fold(self.floor_us, u64::max);
        if surveys.len() >= sources.needed { Ok(()) } else { Err(Blocked::TooFewAnswer) }
    }

    async fn copy_all(
        &mut self,
        replicas: &[Replica],
        rate: impl Fn() -> Option<usize>,
    ) -> Result<(), Blocked> {
        let mut from = self.rgid.first();
        loop {
            let sources = Sources {
                replicas: replicas.to_vec(),
                needed: replicas.len(),
                skips_damage: false,
                keeps_own: false,
                rate: rate(),
            };
            match self.copy_page(&sources, from, self.rgid.last()).await? {
                through if through == self.rgid.last() => return Ok(()),
                through => from = through + 1,
            }
        }
    }

    /// Gives the own brick the newest of the sources' records from `from` on, and no others.
    /// Returns how far that got.
    pub async fn copy_page(
        &mut self,
        sources: &Sources,
        from: Position,
        last: Position,
    ) -> Result<Position, Blocked> {
        let listings = join_all(
            sources.replicas.iter().map(|source| source.survey(from, last, Detail::Heads)),
        );
        let (listings, own) = join(listings, self.own.survey(from, last, Detail::Heads)).await;
        let (mut answered, mut surveys, mut trouble) = (Vec::new(), vec![own?], None);
        for (source, listing) in sources.replicas.iter().zip(listings) {
            match listing {
                Ok(survey) => {
                    self.floor_us = self.floor_us.max(survey.floor_us);
                    answered.push(source);
                    surveys.push(survey);
                }
                Err(why) => trouble = Some(why),
            }
        }
        if answered.len() < sources.needed {
            return Err(trouble.map_or(Blocked::TooFewAnswer, Into::into));
        }
        let (rows, through) = align(surveys);
        let listed = rows.len() as u64;
        let (mut batches, mut bytes, mut extra) = (vec![Vec::new()], 0, Vec::new());
        for (key, heads) in rows {
            let (own, newest) = (heads[0].version, newest(&heads[1..]));
            if own == newest.version || (sources.keeps_own && own > newest.version) {
                continue;
            } else if newest.version == Version::ZERO {
                extra.extend(
                    (!Bug::CopyKeepsLeftovers.is_planted()).then_some((key, Record::ABSENT)),
                );
                continue;
            }
            bytes += u64::from(newest.value_bytes) + RECORD_BYTES;
            if bytes > BATCH_BYTES {
                batches.push(Vec::new());
                bytes = u64::from(newest.value_bytes) + RECORD_BYTES;
            }
            let last = batches.len() - 1;
            batches[last].push((key, heads));
        }
        self.spend(listed * HEAD_BYTES + extra.len() as u64 * RECORD_BYTES, sources).await;
        self.store(extra).await?;
        // The sources take turns, and read the next batches while the own brick stores this one.
        let turns = batches
            .into_iter()
            .zip(self.tools.own.view.host.random(..answered.len().max(1) as u64) as usize..);
        let mut fetched = stream::iter(turns)
            .map(|(batch, turn)| fetch(batch, &answered, turn, sources))
            .buffered(BATCHES_AHEAD);
        while let Some((records, floor_us)) = fetched.try_next().await? {
            self.floor_us = self.floor_us.max(floor_us);
            let bytes =
                records.iter().map(|(_, record)| record.value.len() as u64 + RECORD_BYTES).sum();
            self.store(records).await?;
            self.spend(bytes, sources).await;
        }
        Ok(through)
    }

    async fn spend(&mut self, bytes: u64, sources: &Sources) {
        if let Some(rate) = sources.rate {
            self.pace.spend(bytes, rate).await;
        }
    }

    async fn store(&mut self, mut records: Vec<(Key, Record)>) -> Result<(), Blocked> {
        let size = |(key, record): &(Key, Record)| (key.name().len() + record.value.len()) as u64;
        while !records.is_empty() {
            // Values may have grown since they were listed, and the largest must travel alone.
            let mut bytes = 0;
            let fits = |record: &&(Key, Record)| {
                bytes += size(record);
                bytes <= BATCH_BYTES
            };
            let rest = records.split_off(records.iter().take_while(fits).count().max(1));
            let records = std::mem::replace(&mut records, rest);
            let bytes = records.iter().map(size).sum();
            self.own.ask(Upkeep::Store { token: self.token, records }).await?;
            self.token = self.token.wrapping_add(1);
            self.own.pass = Pass::Token(self.token);
            self.tools.actor.tell(Copied { bytes });
        }
        Ok(())
    }

    /// Records on the own brick that it has all it needs to start `assignment`.
    pub async fn seal(&self, assignment: Assignment) -> Result<(), Blocked> {
        let floor_us = if Bug::FloorIsNotCopied.is_planted() { 0 } else { self.floor_us };
        self.own.ask(Upkeep::Seal { token: self.token, assignment, floor_us }).await?;
        Ok(())
    }
}

/// The newest record of each key in order, and the highest floor met. A key comes with the own
/// brick's head, and then those of `answered`.
async fn fetch(
    mut wanted: Vec<(Key, Vec<Head>)>,
    answered: &[&Replica],
    turn: usize,
    sources: &Sources,
) -> Result<(Vec<(Key, Record)>, u64), Blocked> {
    let (mut sound, mut floor_us) = (Vec::with_capacity(wanted.len()), 0);
    for index in (0..answered.len()).map(|step| (turn + step) % answered.len()) {
        let has_it = |(_, heads): &mut (Key, Vec<Head>)| {
            heads[1 + index].version == newest(&heads[1..]).version
        };
        let mut asked: Vec<_> = wanted.extract_if(.., has_it).collect();
        while !asked.is_empty() {
            let (records, floor) =
                answered[index].fetch(asked.iter().map(|(key, _)| key.clone()).collect()).await?;
            floor_us = floor_us.max(floor);
            for ((key, heads), record) in asked.drain(..records.len()).zip(records) {
                match record {
                    Some(record) => sound.push((key, record)),
                    None => wanted.push((key, heads)),
                }
            }
        }
    }
    if !wanted.is_empty() && !sources.skips_damage {
        return Err(Blocked::DamagedEverywhere(wanted.len()));
    }
    sound.sort_by(|a, b| a.0.cmp(&b.0));
    Ok((sound, floor_us))
}

fn newest(heads: &[Head]) -> Head {
    let beats = |a: &Head, b: &Head| (a.version >= b.version) != Bug::CopyTakesOldest.is_planted();
    heads
        .iter()
        .copied()
        .reduce(|best, head| if beats(&head, &best) { head } else { best })
        .unwrap_or(Head::ABSENT)
}
