//! Checks that transactions are strictly serializable, by looking for a cycle among them.
//!
//! Each key is a list, and each append has a number of its own. So the longest read of a key gives the
//! order of its writers, and every read lies between two of them. The order of time, and that of a
//! pipeline, add further edges. This is the method of Elle (Kingsbury and Alvaro, 2020).

use std::collections::{BTreeMap, BTreeSet};

use crate::sim::failure::Failure;

#[derive(Clone, Debug)]
pub enum Access {
    Append(String, usize),
    Read(String, Vec<usize>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// When it was answered.
    Done(i64),
    Unknown,
    NotApplied,
}

#[derive(Clone, Debug)]
pub struct Transaction {
    pub start: i64,
    pub ending: Ending,
    /// The index of one that came before it in its pipeline.
    pub after: Option<usize>,
    /// Only one that is done has reads.
    pub accesses: Vec<Access>,
    pub is_backup: bool,
}

impl Transaction {
    fn ends_before(&self, later: &Transaction) -> bool {
        matches!(self.ending, Ending::Done(end) if end < later.start)
    }

    /// A backup repairs nothing. So it may have an update that is on too few slots for a later read to see.
    fn may_be_early_in(&self, reader: &Transaction) -> bool {
        let mut keys =
            self.accesses.iter().map(|(Access::Append(key, _) | Access::Read(key, _))| key);
        let first = keys.next();
        reader.is_backup
            && keys.all(|key| Some(key) == first)
            && !self.ends_before(reader)
            && !reader.ends_before(self)
    }
}

/// The transactions that were done before the one at `index` began, or came before it in its pipeline.
fn predecessors(all: &[Transaction], index: usize) -> impl Iterator<Item = usize> {
    (0..all.len()).filter(move |&other| all[other].ends_before(&all[index])).chain(all[index].after)
}

type Edges = Vec<BTreeSet<usize>>;

pub fn check(all: &[Transaction]) -> Result<(), Failure> {
    let broken = |why, involved: &[usize]| {
        let calls = involved.iter().map(|&index| format!("{index}: {:?}", all[index])).collect();
        Failure::NotSerializable { why, calls }
    };
    let mut edges = conflicts(all).map_err(|(why, involved)| broken(why, &involved))?;
    for index in 0..all.len() {
        predecessors(all, index).for_each(|earlier| _ = edges[earlier].insert(index));
    }
    cycle(&edges).map_or(Ok(()), |cycle| Err(broken("each must come before the next", &cycle)))
}

/// For each transaction, those that its keys put after it.
fn conflicts(all: &[Transaction]) -> Result<Edges, (&'static str, Vec<usize>)> {
    let accesses = || {
        all.iter()
            .enumerate()
            .flat_map(|(index, it)| it.accesses.iter().map(move |access| (index, access)))
    };
    let (mut writers, mut longest) =
        (BTreeMap::new(), BTreeMap::<&String, (usize, &[usize])>::new());
    for (index, access) in accesses() {
        match access {
            Access::Append(key, number) if all[index].ending != Ending::NotApplied => {
                _ = writers.insert((key, *number), index)
            }
            Access::Read(key, list)
                if longest.get(key).is_none_or(|(_, known)| known.len() < list.len()) =>
            {
                longest.insert(key, (index, list));
            }
            _ => {}
        }
    }
    let mut edges = vec![BTreeSet::new(); all.len()];
    let mut order = BTreeMap::new();
    for (&key, &(reader, list)) in &longest {
        let in_order: Option<Vec<_>> =
            list.iter().map(|&number| writers.remove(&(key, number))).collect();
        let in_order = in_order
            .ok_or(("it read an append twice, or one that was not applied", vec![reader]))?;
        in_order.windows(2).for_each(|pair| _ = edges[pair[0]].insert(pair[1]));
        order.insert(key, in_order);
    }
    for (reader, access) in accesses() {
        let Access::Read(key, list) = access else { continue };
        let (other, whole) = longest[key];
        if !whole.starts_with(list) {
            return Err(("their reads of one key differ", vec![reader, other]));
        }
        let (seen, unseen) = order[key].split_at(list.len());
        for &writer in seen.iter().rev() {
            if !all[writer].may_be_early_in(&all[reader]) {
                edges[writer].insert(reader);
                break;
            }
            predecessors(all, writer).for_each(|earlier| _ = edges[earlier].insert(reader));
        }
        let never_read = writers.iter().filter(|((of, _), _)| *of == key).map(|(_, writer)| writer);
        edges[reader].extend(unseen.iter().take(1).chain(never_read));
    }
    edges.iter_mut().enumerate().for_each(|(index, edges)| _ = edges.remove(&index));
    Ok(edges)
}

fn cycle(edges: &Edges) -> Option<Vec<usize>> {
    // What is left once all that has no edge to the rest is taken away, again and again.
    let mut left: BTreeSet<usize> = (0..edges.len()).collect();
    while let Some(&last) = left.iter().rev().find(|&&index| edges[index].is_disjoint(&left)) {
        left.remove(&last);
    }
    let mut path = vec![*left.first()?];
    loop {
        let next = *edges[*path.last()?].intersection(&left).next()?;
        if let Some(first) = path.iter().position(|&index| index == next) {
            return Some(path.split_off(first));
        }
        path.push(next);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each is `start end accesses`. `a+1` appends, `a=12` reads, and the end may be `?` or `!`.
    /// A backup has `backup` before that.
    fn is_legal(history: &[&str]) -> bool {
        let number = |digit: char| digit.to_digit(10).unwrap() as usize;
        let access = |word: &str| match word.split_at(1) {
            (key, rest) if rest.starts_with('+') => {
                Access::Append(key.into(), rest[1..].parse().unwrap())
            }
            (key, rest) => Access::Read(key.into(), rest[1..].chars().map(number).collect()),
        };
        let transaction = |line: &&str| {
            let is_backup = line.starts_with("backup ");
            let words: Vec<_> = line.split(' ').skip(is_backup.into()).collect();
            let ending = match words[1] {
                "?" => Ending::Unknown,
                "!" => Ending::NotApplied,
                end => Ending::Done(end.parse().unwrap()),
            };
            let accesses = words[2..].iter().copied().map(access).collect();
            Transaction {
                start: words[0].parse().unwrap(),
                ending,
                after: None,
                accesses,
                is_backup,
            }
        };
        check(&history.iter().map(transaction).collect::<Vec<_>>()).is_ok()
    }

    #[test]
    fn a_serial_history_passes_with_or_without_its_unknown_transaction() {
        assert!(is_legal(&["1 2 a+1 b+2", "3 ? a+3 b+4", "5 6 a=1 b=2", "7 8 a=13 b=24"]));
        assert!(is_legal(&["1 2 a+1 a=1", "3 ? a+3 b+4", "5 6 a=1 b="]));
    }

    #[test]
    fn only_a_backup_may_have_an_update_before_reads_see_it() {
        assert!(is_legal(&["1 ? a+1", "backup 3 4 a=1 b=", "5 6 b+2", "7 8 a=", "9 10 a=1 b=2"]));
        assert!(!is_legal(&["1 ? a+1", "3 4 a=1", "5 6 a="]));
    }

    #[test]
    fn each_kind_of_anomaly_is_caught() {
        for (anomaly, history) in [
            ("half", &["1 ? a+1 b+2", "3 4 a=1 b="][..]),
            ("lost", &["1 2 a+1", "3 4 a="]),
            ("twice", &["1 2 a+1", "3 4 a=11"]),
            ("not applied", &["1 ! a+1", "3 4 a=1"]),
            ("write cycle", &["1 4 a+1 b+2", "2 3 a+3 b+4", "5 6 a=13", "7 8 b=42"]),
            ("write skew", &["1 4 a= b+1", "2 3 b= a+2", "5 6 a=2 b=1"]),
            ("half in a backup", &["1 ? a+1 b+2", "backup 3 4 a=1 b="]),
            ("a backup's gap", &["2 3 a+1", "4 ? b+2", "backup 1 9 a= b=2"]),
            ("a backup's future", &["backup 1 2 a=1", "3 ? a+1"]),
            ("an early transaction", &["1 ? a+1 b+2", "backup 3 4 a=1 b=2", "5 6 a="]),
            ("fork", &["1 9 a+1", "2 8 a+2", "3 4 a=1", "5 6 a=2"]),
        ] {
            assert!(!is_legal(history), "{anomaly}");
        }
    }
}
