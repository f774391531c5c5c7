//! A job queue on lists of several pages, with workers that block. Every job must come out once, in its order.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;

use super::order::Ending;
use super::{Caller, receive, send};
use crate::resp::Value;
use crate::sim::backups::Backup;
use crate::sim::failure::Failure;
use crate::sim::redis::connection::Connection;

/// Two jobs fill a page.
const JOB_BYTES: usize = 1500;
/// It is renamed and renamed back, which its pages must follow.
const SHUFFLE: &str = "if redis.call('EXISTS', 'done') == 1 then redis.call('RENAME', 'done', 'aside') \
    redis.call('COPY', 'aside', 'copy', 'REPLACE') redis.call('RENAME', 'aside', 'done') end";

#[derive(Default)]
pub struct Jobs(RefCell<Record>);

#[derive(Default)]
struct Record {
    /// By the number of each job: when its push began, and how that ended.
    pushes: Vec<(i64, Ending)>,
    /// The jobs that workers have been given, and how many more they may have been.
    popped: Vec<usize>,
    doubtful_pops: usize,
    /// What the last reading found: the jobs that were moved to `done`, and those still queued, oldest first.
    left: Option<Vec<usize>>,
    complaint: Option<String>,
}

fn number_of(job: &Value) -> usize {
    let Value::Bulk(job) = job else { panic!("{job:?} is no job") };
    String::from_utf8_lossy(job).trim().parse().expect("a job is a number")
}

impl Jobs {
    pub fn is_used(&self) -> bool {
        !self.0.borrow().pushes.is_empty()
    }

    pub async fn call(&self, caller: &Caller<'_>) -> io::Result<()> {
        let connection = &mut caller.connect();
        let time = *caller.world.pick(&["0.002", "0.05", "0.4"]);
        let reply = match caller.world.random(..12) {
            0..4 => return self.push(caller, connection).await,
            4 => return self.pop(connection, &["RPOP", "queue"]).await,
            5 | 6 => return self.pop(connection, &["BRPOP", "idle", "queue", time]).await,
            7 => connection.call(&["LMOVE", "queue", "done", "RIGHT", "LEFT"]).await?,
            8 | 9 => connection.call(&["BLMOVE", "queue", "done", "RIGHT", "LEFT", time]).await?,
            10 => connection.call(&["EVAL", SHUFFLE, "0"]).await?,
            _ => connection.call(&["DEL", "copy"]).await?,
        };
        self.ending_of(&reply, 0);
        Ok(())
    }

    /// Notes an error that no fault excuses.
    fn ending_of(&self, reply: &Value, now: i64) -> Ending {
        let Value::Error(text) = reply else { return Ending::Done(now) };
        let is_unknown = text.starts_with("UNKNOWN ");
        if text.contains("damaged")
            || text.contains("not at hand")
            || !(is_unknown || text.starts_with("UNAVAILABLE "))
        {
            self.0.borrow_mut().complaint.get_or_insert(format!("a command got {text}"));
        }
        if is_unknown { Ending::Unknown } else { Ending::NotApplied }
    }

    async fn push(&self, caller: &Caller<'_>, connection: &mut Connection) -> io::Result<()> {
        let first = self.0.borrow().pushes.len();
        let (numbers, start) =
            (first..first + caller.world.random(1..6) as usize, caller.history.now());
        self.0.borrow_mut().pushes.resize(numbers.end, (start, Ending::Unknown));
        let jobs = numbers.clone().map(|number| format!("{number:JOB_BYTES$}"));
        let words: Vec<_> = ["LPUSH".into(), "queue".into()].into_iter().chain(jobs).collect();
        let ending = self.ending_of(&connection.call(&words).await?, caller.history.now());
        self.0.borrow_mut().pushes[numbers].fill((start, ending));
        Ok(())
    }

    async fn pop(&self, connection: &mut Connection, words: &[&str]) -> io::Result<()> {
        self.0.borrow_mut().doubtful_pops += 1;
        let reply = connection.call(words).await?;
        let is_known = self.ending_of(&reply, 0) != Ending::Unknown;
        let record = &mut *self.0.borrow_mut();
        record.doubtful_pops -= usize::from(is_known);
        match &reply {
            Value::Array(both) => record.popped.extend(both.last().map(number_of)),
            Value::Bulk(_) => record.popped.push(number_of(&reply)),
            _ => {}
        }
        Ok(())
    }

    /// Says whether it has succeeded.
    pub async fn read_all(&self, connection: &mut Connection) -> io::Result<bool> {
        let range = |key: &str| ["LRANGE", key, "0", "-1"].map(String::from).to_vec();
        send(connection, &[range("queue"), range("done")]).await?;
        let Value::Array(lists) = receive(connection, 2).await? else { return Ok(false) };
        let jobs = |list: &Value| match list {
            Value::Array(jobs) => jobs.iter().map(number_of).collect(),
            error => (self.ending_of(error, 0), Vec::new()).1,
        };
        let left = lists.iter().flat_map(jobs).rev().collect();
        self.0.borrow_mut().left = Some(left);
        Ok(true)
    }

    /// A job that was pushed before the backup began is in it once, unless a worker has popped it.
    pub fn note_backup(&self, backup: &Backup) {
        let jobs = ["queue", "done"].into_iter().flat_map(|key| backup.list(key));
        let left: Vec<_> = jobs.rev().map(|job| number_of(&Value::Bulk(job.clone()))).collect();
        let record = &mut *self.0.borrow_mut();
        let by_then = |&(start, ending): &(i64, Ending)| match ending {
            Ending::Done(end) if end >= backup.during.start => (start, Ending::Unknown),
            ending => (start, ending),
        };
        let pushes = record.pushes.iter().map(by_then).collect();
        let popped = record.popped.iter().copied().filter(|job| !left.contains(job)).collect();
        let then = Record { pushes, popped, left: Some(left), complaint: None, ..*record };
        if let Err(why) = then.check() {
            record.complaint.get_or_insert(format!("in a backup, {why}"));
        }
    }

    pub fn check(&self) -> Result<(), Failure> {
        self.0.take().check().map_err(Failure::WrongJobs)
    }
}

impl Record {
    fn check(self) -> Result<(), String> {
        let (left, mut seen) = (self.left.unwrap_or_default(), BTreeSet::new());
        self.complaint.map_or(Ok(()), Err)?;
        for &job in left.iter().chain(&self.popped) {
            if !seen.insert(job) || self.pushes[job].1 == Ending::NotApplied {
                return Err(format!("job {job} came out twice, or was not pushed"));
            }
        }
        let is_lost =
            |&job: &usize| matches!(self.pushes[job].1, Ending::Done(_)) && !seen.contains(&job);
        let lost: Vec<_> = (0..self.pushes.len()).filter(is_lost).collect();
        if lost.len() > self.doubtful_pops {
            return Err(format!(
                "jobs {lost:?} are gone, and {} pops are in doubt",
                self.doubtful_pops
            ));
        }
        let mut latest_start = i64::MIN;
        for &job in &left {
            let (start, ending) = self.pushes[job];
            if matches!(ending, Ending::Done(end) if end < latest_start) {
                return Err(format!("job {job} was overtaken, in {left:?}"));
            }
            latest_start = latest_start.max(start);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_is_lost_doubled_or_overtaken_is_caught() {
        let is_sound = |left: &[usize], popped: &[usize], doubtful_pops| {
            let pushes = vec![(1, Ending::Done(2)), (3, Ending::Done(4)), (5, Ending::NotApplied)];
            let (left, popped) = (Some(left.to_vec()), popped.to_vec());
            Record { pushes, popped, doubtful_pops, left, complaint: None }.check().is_ok()
        };
        assert!(is_sound(&[0, 1], &[], 0) && is_sound(&[1], &[0], 0) && is_sound(&[1], &[], 1));
        for (left, popped) in
            [(&[1][..], &[][..]), (&[0, 1], &[0]), (&[1, 0], &[]), (&[0, 1, 2], &[])]
        {
            assert!(!is_sound(left, popped, 0), "{left:?} {popped:?}");
        }
    }
}
