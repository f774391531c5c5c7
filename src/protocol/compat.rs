//! What may be sent to a release that speaks an older [`Format`].
//!
//! Such a release drops a whole reply for one variant that it does not know, and drops the fields of
//! a ledger that it does not know, which changes its digest. So every reply passes through here. The
//! matches have no catch-all arm: a new variant does not compile until it has been given its place.

use super::format::Format;
use super::recovery::{Order, Recovery};
use super::status::BrickState;
use super::upkeep::{Outcome, Reshape, Upkeep};
use super::{Head, KeyPart, Kind, Op, Record, Refusal, Reply, Request};

impl Request {
    /// The oldest format that can carry this whole. For other new requests the answer is merely less
    /// clear, since any release refuses one that it cannot read.
    pub fn needs(&self) -> Format {
        match self {
            Request::Data(_, Op::Hold { .. } | Op::WriteBack { .. }) | Request::Steward(_) => {
                Format::V2
            }
            Request::Data(_, op) => op.record().map_or(Format::V1, |record| record.kind.since()),
            Request::Upkeep(_, upkeep) => match &**upkeep {
                Upkeep::Join(ledger) | Upkeep::Merge(ledger) => ledger.format,
                _ => Format::V1,
            },
            Request::Reshape(Reshape::Replicas(_)) | Request::Gateway(_) | Request::Pinning(..) => {
                Format::V2
            }
            Request::Recovery(request) => match **request {
                Recovery::Order { order: Order::InjectIntoActor { .. }, .. } => Format::V2,
                _ => Format::V1,
            },
            _ => Format::V1,
        }
    }
}

impl Kind {
    /// The format that the cluster must have before a record of this kind is written.
    pub fn since(self) -> Format {
        match self {
            Kind::Tombstone | Kind::String | Kind::Hash => Format::V1,
            Kind::List
            | Kind::Set
            | Kind::SortedSet
            | Kind::Stream
            | Kind::HashTree
            | Kind::ExpiringHash => Format::V2,
        }
    }
}

impl Reply {
    /// This reply in terms that a caller of `format` knows.
    pub fn for_format(self, format: Format) -> Reply {
        if format >= Format::NEWEST {
            return self;
        }
        match self {
            Reply::Ledger(ledger) => Reply::Ledger(Box::new(ledger.for_format(format))),
            Reply::Status(mut status) => {
                status
                    .bricks
                    .iter_mut()
                    .for_each(|brick| brick.state = brick.state.for_format(format));
                Reply::Status(status)
            }
            Reply::Refused(refusal) => Reply::Refused(refusal.for_format(format)),
            Reply::Held => Reply::Failed(
                "a transaction has the key, and this client must wait for it; upgrade it".into(),
            ),
            Reply::Record(_)
            | Reply::Head(_)
            | Reply::Page(_)
            | Reply::Promised(_)
            | Reply::Upkeep(_) => self.without_kinds(|kind| kind.since() > format),
            // Their named fields may grow. A brick puts the digest for `format` in its beacon itself.
            Reply::Hello(_)
            | Reply::Done
            | Reply::Newer(_)
            | Reply::Beacon(_)
            | Reply::NodeBeacon(_)
            | Reply::Name(_)
            | Reply::ProbeResult(_)
            | Reply::Events(_)
            | Reply::Gateway(_)
            | Reply::Granted(_)
            | Reply::Seats(_)
            | Reply::Steward(_)
            | Reply::Failed(_) => self,
        }
    }

    /// A head of an unknown kind is shown as a hash's, so that an older client can still list and
    /// delete its key. The value is withheld: a repair would store it under the wrong kind.
    fn without_kinds(mut self, is_unknown: impl Fn(Kind) -> bool) -> Reply {
        let disguise = |head: &mut Head| {
            head.kind = if is_unknown(head.kind) { Kind::Hash } else { head.kind }
        };
        let is_hidden = |record: &Record| is_unknown(record.kind);
        let mut withholds = false;
        match &mut self {
            Reply::Head(head) => disguise(head),
            Reply::Page(page) => page.entries.iter_mut().for_each(|(_, head)| disguise(head)),
            Reply::Record(record) => withholds = is_hidden(record),
            Reply::Promised(records) => withholds = records.iter().any(is_hidden),
            Reply::Upkeep(outcome) => match &mut **outcome {
                Outcome::Survey(survey) => {
                    survey.heads.retain(|(key, _)| !key.is_internal() && !key.is(KeyPart::Hold));
                    survey.heads.iter_mut().for_each(|(_, head)| disguise(head))
                }
                Outcome::Records { records, .. } => {
                    withholds = records.iter().flatten().any(is_hidden)
                }
                Outcome::Keys(keys) => keys.retain(|key| !key.is(KeyPart::Hold)),
                Outcome::Number(_) => {}
            },
            _ => {}
        }
        match withholds {
            true => Reply::Failed(
                "the key holds a type that this client is too old for; upgrade it".into(),
            ),
            false => self,
        }
    }
}

impl BrickState {
    fn for_format(self, format: Format) -> BrickState {
        use BrickState::*;
        match self {
            Outdated if format < Format::V2 => Down,
            Online | Offline | Down | Joining | Rebuilding | Quarantined | Outdated => self,
        }
    }
}

impl Refusal {
    fn for_format(self, format: Format) -> Refusal {
        use Refusal::*;
        match self {
            Barred(_) if format < Format::V2 => NotNow(self.to_string()),
            Barred(_) | WrongReplicaGroup | Offline | Overloaded(_) | Congested | Purged(_)
            | DiskFull | Voided | Invalid(_) | NotNow(_) | Unsupported | Denied(_) => self,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Founding, Key, Page};

    #[test]
    fn an_older_release_gets_the_ledger_and_the_digest_that_it_would_have_made() {
        let first = Founding::of(3).ledger();
        let mut raised = first.clone();
        raised.format = Format::V2;
        assert_ne!(raised.digest(), first.digest());
        let told = |format| Reply::Ledger(Box::new(raised.clone())).for_format(format);
        assert_eq!(told(Format::V1), Reply::Ledger(Box::new(first.clone())));
        assert_eq!(told(Format::V2), Reply::Ledger(Box::new(raised.clone())));
        raised.merge(&first);
        assert_eq!(raised.format, Format::V2, "a format never falls");
    }

    #[test]
    fn an_older_release_gets_a_refusal_and_a_state_that_it_knows() {
        let barred = Reply::Refused(Refusal::Barred(Default::default()));
        assert!(matches!(
            barred.clone().for_format(Format::V1),
            Reply::Refused(Refusal::NotNow(_))
        ));
        assert_eq!(barred.clone().for_format(Format::V2), barred);
        assert_eq!(BrickState::Outdated.for_format(Format::V1), BrickState::Down);
    }

    #[test]
    fn a_ledger_of_a_later_format_is_refused() {
        let mut ledger = Founding::of(3).ledger();
        ledger.format = Format(Format::NEWEST.0 + 1);
        let read = serde_json::from_value::<crate::protocol::Ledger>(
            serde_json::to_value(ledger).unwrap(),
        );
        assert!(read.unwrap_err().to_string().contains("upgrade"));
    }

    #[test]
    fn a_key_of_an_unknown_kind_is_listed_but_its_value_is_withheld() {
        let (record, strings_are_new) = (Record::of(1, "v"), |kind| kind == Kind::String);
        let page = |kind| {
            Reply::Page(Page {
                entries: vec![(Key::of("k"), Head { kind, ..record.head() })],
                through: 9,
            })
        };
        assert_eq!(page(Kind::String).without_kinds(strings_are_new), page(Kind::Hash));
        assert!(matches!(Reply::Record(record).without_kinds(strings_are_new), Reply::Failed(_)));
        let absent = Reply::Record(Record::ABSENT);
        assert_eq!(absent.clone().without_kinds(strings_are_new), absent);
    }
}
