//! Commands that take effect at one moment, and the cheapest way to make them.
//!
//! | They | Run as |
//! |---|---|
//! | Use one key, which is not held | One read, put or atomic update, with no steward |
//! | Only read | Reads of all keys, and a second look that shows them unchanged |
//! | Any others, and those that fail at the above | A [`Program`] for the steward |

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::batch::{Batch, Sealed};
use super::databases::extend_listing;
use super::failure::Failure;
use super::flow::Allowance;
use super::program::{Program, Results, Spoken};
use super::watch::Watch;
use super::work::{Replies, Step};
use crate::client::Client;
use crate::protocol::steward::Purpose;
use crate::protocol::workspace::Workspace;
use crate::protocol::{ClusterTime, Table};
use crate::resp::commands::{Combine, Operation};
use crate::resp::lua::{self, Invocation};
use crate::resp::wire::Value;

/// A script's patterns may depend on what earlier ones have found, and each round is a walk of all keys.
const MAX_WALKS: usize = 8;

/// What a command does to keys.
pub enum Action {
    Operations(Vec<(Bytes, Arc<Operation>)>, Combine),
    Script(Arc<Invocation>),
    /// Only the steward can do it.
    Joint(Vec<Bytes>),
}

pub struct Member {
    pub spoken: Spoken,
    pub action: Action,
    /// The size of its words.
    pub bytes: usize,
}

pub struct Unit {
    pub client: Client,
    pub members: Vec<Member>,
    pub watches: Vec<Rc<Watch>>,
}

impl Member {
    /// The keys that it declares.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> + Clone {
        let (operations, bare): (&[_], &[_]) = match &self.action {
            Action::Operations(operations, _) => (operations, &[]),
            Action::Script(script) => (&[], &script.keys),
            Action::Joint(keys) => (&[], keys),
        };
        operations.iter().map(|(key, _)| key).chain(bare)
    }

    pub fn script(&self) -> Option<&Arc<Invocation>> {
        if let Action::Script(script) = &self.action { Some(script) } else { None }
    }

    fn only_reads(&self) -> bool {
        matches!(&self.action, Action::Operations(all, _) if all.iter().all(|(_, it)| !it.writes()))
    }

    /// Whether it can be done key by key.
    fn is_separable(&self) -> bool {
        match &self.action {
            Action::Operations(..) => true,
            Action::Script(script) => script.keys.iter().all(|key| *key == script.keys[0]),
            Action::Joint(_) => false,
        }
    }
}

impl Unit {
    fn places(&self) -> impl Iterator<Item = (Table, &Bytes)> {
        let used = self.members.iter().flat_map(|it| it.keys().map(|key| (it.spoken.table, key)));
        used.chain(self.watches.iter().map(|watch| (watch.key.table(), watch.key.name())))
    }

    /// A reply for each member; `None` if a watched key has changed. If the command `has_written`
    /// already, it cannot start over.
    pub async fn run(&self, allowance: &Allowance, has_written: bool) -> Replies {
        if self.watches.iter().any(|watch| watch.seen.get().is_none()) {
            return Ok(None);
        }
        let (first, is_separable) =
            (self.places().next(), self.members.iter().all(Member::is_separable));
        let is_on_one_key = is_separable && self.places().all(|place| Some(place) == first);
        let alone = match first {
            None => self.run_without_keys(allowance).await,
            Some(_) if is_on_one_key => self.run_key_by_key(allowance, has_written, false).await,
            _ if !is_separable || !self.watches.is_empty() => Err(Failure::NeedsSteward),
            _ => self.run_on_several(allowance, has_written).await,
        };
        let purpose = match alone {
            Err(Failure::NeedsSteward) => Purpose::TRANSACTION,
            Err(Failure::Held) => Purpose::PASSING,
            done => return done,
        };
        self.run_by_steward(allowance, purpose, has_written).await
    }

    async fn run_on_several(&self, allowance: &Allowance, has_written: bool) -> Replies {
        let executor = &allowance.flow.executor;
        match executor.has_steward().await? {
            true if self.members.iter().all(Member::only_reads) => {
                self.run_key_by_key(allowance, has_written, true).await
            }
            true => Err(Failure::NeedsSteward),
            // As the older nodes do, which the cluster still has.
            false if executor.limits.strict_transactions && self.members.len() > 1 => {
                Err(Failure::NotAtomic)
            }
            false => self.run_key_by_key(allowance, has_written, false).await,
        }
    }

    /// Scripts that name no key, and may yet use none.
    async fn run_without_keys(&self, allowance: &Allowance) -> Replies {
        let (now_us, mut replies) = (allowance.flow.executor.unix_us(), Vec::new());
        let mut keys = Workspace::new(None, ClusterTime { early_us: now_us, late_us: now_us }, 0);
        for script in self.members.iter().filter_map(Member::script) {
            let mut messages = Vec::new();
            let reply = script.run(&mut keys, &mut messages).await.unwrap_or_else(Value::error);
            if !keys.is_complete() {
                return Err(Failure::NeedsSteward);
            }
            allowance.hold(reply.bytes())?;
            *script.messages.lock() = messages;
            replies.push(reply);
        }
        Ok(Some(replies))
    }

    fn batch(&self) -> Sealed {
        let mut batch = Batch::default();
        for member @ Member { spoken, bytes, .. } in &self.members {
            let mut push = |(table, key): (Table, &Bytes), step, bytes| {
                batch.push(&self.client.in_table(table), key.clone(), step, bytes)
            };
            match &member.action {
                Action::Operations(operations, _) => {
                    operations.iter().for_each(|(key, operation)| {
                        push(
                            (spoken.table, key),
                            Step::Operation(operation.clone()),
                            bytes / operations.len(),
                        )
                    })
                }
                Action::Script(script) => {
                    let declared = member.keys().next().map(|key| (spoken.table, key));
                    let place = declared.or_else(|| self.places().next());
                    place
                        .into_iter()
                        .for_each(|place| push(place, Step::Script(script.clone()), *bytes))
                }
                Action::Joint(_) => unreachable!("a joint command is not separable"),
            }
        }
        batch.seal()
    }

    async fn run_key_by_key(
        &self,
        allowance: &Allowance,
        has_written: bool,
        is_snapshot: bool,
    ) -> Replies {
        let batch = self.batch();
        let steps = match self.watches.first() {
            Some(watch) => batch.run_watched(watch, allowance).await?,
            None => Some(batch.run(allowance, has_written).await?),
        };
        if is_snapshot && !batch.is_unchanged().await? {
            return Err(Failure::NeedsSteward);
        }
        Ok(steps.map(|steps| {
            let mut steps = steps.into_iter();
            let reply = |member: &Member| match &member.action {
                Action::Operations(all, combine) => {
                    combine.of(steps.by_ref().take(all.len()).collect())
                }
                _ => steps.next().unwrap_or(Value::Null),
            };
            self.members.iter().map(reply).collect()
        }))
    }

    /// Sends `program` until it has all the keys that its scripts list.
    async fn run_with_listings(
        &self,
        program: &mut Program,
        allowance: &Allowance,
        purpose: Purpose,
    ) -> Result<Results, Failure> {
        let executor = &allowance.flow.executor;
        for _ in 0..MAX_WALKS {
            let results = program.run(&self.client, executor, purpose).await?;
            let script = self.members.iter().find_map(Member::script);
            let Some(script) = script.filter(|_| !results.wanted.is_empty()) else {
                return Ok(results);
            };
            let most = executor.limits.transaction_keys;
            extend_listing(
                &mut program.listing,
                results.wanted,
                &self.client,
                &script.rights,
                most,
            )
            .await?;
        }
        Err(lua::Error::Lacking {
            name: "so many patterns that depend on the keys of others".into(),
        }
        .into())
    }

    async fn run_by_steward(
        &self,
        allowance: &Allowance,
        purpose: Purpose,
        has_written: bool,
    ) -> Replies {
        let spoken = |member: &Member| match member.script() {
            Some(script) => {
                Spoken { words: script.with_source(&member.spoken.words), ..member.spoken }
            }
            None => member.spoken.clone(),
        };
        let mut program = Program {
            watched: self
                .watches
                .iter()
                .filter_map(|it| Some((it.key.clone(), it.seen.get()?)))
                .collect(),
            rules: self.members.iter().find_map(Member::script).map(|script| script.rights.rules()),
            ..Program::of(self.members.iter().map(spoken).collect(), allowance.largest())
        };
        let results = self.run_with_listings(&mut program, allowance, purpose).await?;
        results.account(allowance, has_written)?;
        self.members
            .iter()
            .filter_map(Member::script)
            .for_each(|script| script.messages.lock().clear());
        for (place, messages) in results.messages {
            if let Some(script) = self.members.get(place).and_then(Member::script) {
                *script.messages.lock() = messages;
            }
        }
        Ok(results.replies)
    }
}
