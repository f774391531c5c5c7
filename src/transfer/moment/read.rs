//! Reads the pinned records by quorums.

use std::collections::BTreeMap;

use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep};

use super::{Moment, MomentError, Standing};
use crate::actors::beacon::RequestError;
use crate::actors::replica::{BrickError, Replica};
use crate::protocol::upkeep::{Detail, align};
use crate::protocol::{Head, Key, Position, Record, Refusal};
use crate::transfer::RETRY;

/// A live key of a user.
pub struct Found {
    pub key: Key,
    pub head: Head,
    /// A source that has this version; `None` if the log has it.
    holder: Option<usize>,
}

impl Moment {
    fn range_at(&self, position: Position) -> usize {
        self.ranges.partition_point(|&(last, _)| last < position)
    }

    /// The answers of a quorum of a range, each with its source.
    async fn gather<T>(
        &self,
        range: usize,
        ask: impl AsyncFn(&Replica) -> Result<T, BrickError>,
    ) -> Result<Vec<(usize, T)>, MomentError> {
        let (mut left, mut answers) = (self.ranges[range].1.clone(), Vec::new());
        let deadline = Instant::now() + self.patience;
        left.sort_by_key(|&index| self.sources[index].standing.get());
        while answers.len() < self.quorum {
            let asked: Vec<_> = left.drain(..self.quorum - answers.len()).collect();
            let replies = join_all(asked.iter().map(|&index| ask(&self.sources[index].replica)));
            for (&index, reply) in asked.iter().zip(replies.await) {
                let standing = &self.sources[index].standing;
                let error = match reply {
                    Ok(answer) => {
                        standing.set(Standing::Sound);
                        answers.push((index, answer));
                        continue;
                    }
                    Err(error) => error,
                };
                let is_gone = matches!(error.cause, RequestError::Refused(Refusal::Invalid(_)));
                left.extend((!is_gone).then_some(index));
                let outstanding = asked.iter().skip_while(|&&other| other != index).count() - 1;
                if answers.len() + left.len() + outstanding < self.quorum
                    || Instant::now() > deadline
                {
                    return Err(MomentError::Lost(error));
                } else if standing.replace(Standing::Doubtful) == Standing::Doubtful {
                    sleep(RETRY).await;
                }
            }
        }
        Ok(answers)
    }

    /// The keys from a position on, in order, and the position through which that is all of them.
    pub async fn list(&self, from: Position) -> Result<(Vec<Found>, Position), MomentError> {
        let range = self.range_at(from);
        let survey =
            async |it: &Replica| it.survey(from, self.ranges[range].0, Detail::Heads).await;
        let (sources, surveys): (Vec<_>, _) = self.gather(range, survey).await?.into_iter().unzip();
        let (rows, through) = align(surveys);
        let mut newest = BTreeMap::new();
        for (key, heads) in rows.into_iter().filter(|(key, _)| key.is_users()) {
            // Bricks that have the same version share the work.
            let turn =
                |column: usize| (column + key.position() as usize % heads.len()) % heads.len();
            let best = (0..heads.len()).max_by_key(|&column| (heads[column].version, turn(column)));
            newest.extend(best.map(|column| (key.clone(), (heads[column], Some(sources[column])))));
        }
        let logged = self.logged.range(Key::before_all_at(from)..);
        for (key, record) in logged.take_while(|(key, _)| key.position() <= through) {
            let stored = newest.get(key).map(|(head, _)| head.version);
            if key.is_users() && stored <= Some(record.version) {
                newest.insert(key.clone(), (record.head(), None));
            }
        }
        let live = newest.into_iter().filter(|(_, (head, _))| head.is_live(self.time.early_ms()));
        Ok((live.map(|(key, (head, holder))| Found { key, head, holder }).collect(), through))
    }

    /// The records of `listed`, in the same order.
    pub async fn values(&self, listed: &[Found]) -> Result<Vec<Record>, MomentError> {
        let mut by_holder = BTreeMap::<_, Vec<_>>::new();
        for Found { key, holder, .. } in listed {
            by_holder.entry(*holder).or_default().push(key.clone());
        }
        let read = async |(holder, keys): (Option<usize>, Vec<Key>)| {
            let records = match holder.map(|index| &self.sources[index]) {
                None => keys.iter().filter_map(|key| self.logged.get(key).cloned()).collect(),
                Some(source) => match fetch_all(&source.replica, &keys).await {
                    Ok(records) => records,
                    Err(_) => {
                        source.standing.set(Standing::Doubtful);
                        self.newest(keys.clone()).await?
                    }
                },
            };
            Ok::<_, MomentError>(keys.into_iter().zip(records))
        };
        let all = try_join_all(by_holder.into_iter().map(read)).await?;
        Ok(in_order(listed.iter().map(|found| &found.key), all.into_iter().flatten().collect()))
    }

    /// The records of different `keys` of any kind, in the same order.
    pub async fn newest(&self, keys: Vec<Key>) -> Result<Vec<Record>, MomentError> {
        let mut by_range = BTreeMap::<_, Vec<_>>::new();
        for key in &keys {
            by_range.entry(self.range_at(key.position())).or_default().push(key.clone());
        }
        let read = async |(range, keys): (usize, Vec<Key>)| {
            let answers = self.gather(range, async |it| fetch_all(it, &keys).await).await?;
            let newest = |(place, key): (usize, Key)| {
                let stored = answers.iter().map(|(_, records)| &records[place]);
                let newest = stored.chain(self.logged.get(&key)).max_by_key(|it| it.version);
                (key, newest.cloned().unwrap_or(Record::ABSENT))
            };
            Ok::<_, MomentError>(Vec::from_iter(keys.into_iter().enumerate().map(newest)))
        };
        let all = try_join_all(by_range.into_iter().map(read)).await?;
        Ok(in_order(keys.iter(), all.into_iter().flatten().collect()))
    }
}

fn in_order<'a>(
    keys: impl Iterator<Item = &'a Key>,
    mut all: BTreeMap<Key, Record>,
) -> Vec<Record> {
    keys.map(|key| all.remove(key).unwrap_or(Record::ABSENT)).collect()
}

/// A record that is damaged is an error.
async fn fetch_all(replica: &Replica, keys: &[Key]) -> Result<Vec<Record>, BrickError> {
    /// So many keys are named in one request.
    const AT_ONCE: usize = 1024;
    let mut records = Vec::with_capacity(keys.len());
    while let rest @ [_, ..] = &keys[records.len()..] {
        for record in replica.fetch(rest[..rest.len().min(AT_ONCE)].to_vec()).await?.0 {
            let damaged = || replica.error(RequestError::Failed("a record is damaged".into()));
            records.push(record.ok_or_else(damaged)?);
        }
    }
    Ok(records)
}
