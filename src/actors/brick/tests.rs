//! A brick on a simulated disk, spoken to frame by frame under virtual time.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::*;
use crate::bridge::local::LocalNetwork;
use crate::bridge::{ClientEnd, Port, connection};
use crate::protocol::upkeep::Outcome;
use crate::protocol::{
    Assignment, CallId, Founding, Head, Hello, Key, Membership, Op, Record, Seat, Stamp, Term,
};
use crate::storage::Priority;
use crate::storage::memory::MemoryDisk;

struct Rig {
    disk: MemoryDisk,
    brick: BrickHandle,
    end: ClientEnd,
    last_id: u64,
}

/// The brick holds slot 0 of the RGID `0`.
fn founding() -> Founding {
    Founding::of(6)
}

fn keys(held: bool) -> impl Iterator<Item = Key> {
    (0..)
        .map(|number: u32| Key::of(&number.to_string()))
        .filter(move |key| (key.position() >> 63 == 0) == held)
}

fn key(index: usize) -> Key {
    keys(true).nth(index).unwrap()
}

fn write(key: Key, time: u64) -> Op {
    Op::Write { key, record: Record::of(time, "v"), call: Some(CallId(time, 0)) }
}

fn with_brick(configure: impl FnOnce(&mut BrickConfig), test: impl AsyncFnOnce(Rig)) {
    let mut config = Config::default();
    configure(&mut config.brick);
    crate::sim::in_virtual_time(async {
        let membership = Membership::new(founding().ledger(), BrickId(0));
        let disk = MemoryDisk::new(Manifest {
            membership: Some(membership),
            ..Manifest::empty("node-0", BrickId(0))
        });
        let mut host = Host::real(Rc::new(LocalNetwork::default()));
        host.has_threads = false;
        let brick = Brick::spawn(host, &config, Arc::new(disk.open()));
        let (port, (end, server)) = (Port::default(), connection());
        port.open(brick.service.clone());
        assert!(port.accept(server, crate::protocol::Role::Admin));
        let mut rig = Rig { disk, brick, end, last_id: 0 };
        rig.ask(Request::Hello(Hello::new(Some(founding().cluster)))).await.unwrap();
        test(rig).await;
    })
    .unwrap();
}

impl Rig {
    fn send(&mut self, op: Op) -> u64 {
        self.last_id += 1;
        self.send_as(self.last_id, op);
        self.last_id
    }

    fn send_as(&self, id: u64, op: Op) {
        self.end.outgoing.send(Frame { id, body: Request::Data(Stamp::of(0), op) }).unwrap();
    }

    /// Every reply that comes before the brick has nothing left to do.
    async fn replies(&mut self) -> BTreeMap<u64, Reply> {
        let mut replies = BTreeMap::new();
        while let Ok(Some(frames)) =
            tokio::time::timeout(Duration::from_secs(1), self.end.incoming.recv()).await
        {
            replies.extend(frames.into_iter().map(|frame| (frame.id, frame.body)));
        }
        replies
    }

    async fn ask(&mut self, body: Request) -> Option<Reply> {
        self.last_id += 1;
        self.end.outgoing.send(Frame { id: self.last_id, body }).unwrap();
        self.replies().await.remove(&self.last_id)
    }

    async fn data(&mut self, op: Op) -> Option<Reply> {
        self.ask(Request::Data(Stamp::of(0), op)).await
    }

    async fn upkeep(&mut self, upkeep: Upkeep) -> Option<Reply> {
        self.ask(Request::Upkeep(BrickId(0), Box::new(upkeep))).await
    }

    async fn token(&mut self, upkeep: Upkeep) -> u64 {
        match self.upkeep(upkeep).await {
            Some(Reply::Upkeep(outcome)) => match *outcome {
                Outcome::Number(token) => token,
                other => panic!("{other:?}"),
            },
            other => panic!("{other:?}"),
        }
    }

    fn stall_syncs(&self, stalled: bool) {
        self.disk.behave(|disk| disk.syncs_stalled = stalled);
    }
}

#[test]
fn it_keeps_the_highest_version_with_or_without_caches() {
    for cache_bytes in [0, 1 << 20] {
        with_brick(
            |config| (config.version_cache.0, config.value_cache.0) = (cache_bytes, cache_bytes),
            async |mut rig| {
                let kept = Record::of(5, "v");
                assert_eq!(rig.data(Op::ReadTs(key(0))).await, Some(Reply::Head(Head::ABSENT)));
                assert_eq!(rig.data(write(key(0), 5)).await, Some(Reply::Done));
                assert_eq!(rig.data(write(key(0), 5)).await, Some(Reply::Done));
                assert_eq!(rig.data(write(key(0), 4)).await, Some(Reply::Newer(kept.version)));
                assert_eq!(rig.data(Op::ReadTs(key(0))).await, Some(Reply::Head(kept.head())));
                assert_eq!(rig.data(Op::ReadVal(key(0))).await, Some(Reply::Record(kept)));
                assert_eq!(rig.disk.syncs(), 1);
            },
        );
    }
}

#[test]
fn nothing_reveals_a_version_before_its_sync_and_reads_do_not_wait_for_it() {
    with_brick(
        |_| {},
        async |mut rig| {
            rig.data(write(key(0), 1)).await;
            rig.stall_syncs(true);
            assert_eq!(rig.data(write(key(0), 5)).await, None);
            assert_eq!(rig.data(write(key(0), 4)).await, None);
            assert_eq!(
                rig.data(Op::ReadTs(key(0))).await,
                Some(Reply::Head(Record::of(1, "v").head()))
            );
            assert_eq!(
                rig.data(Op::ReadVal(key(0))).await,
                Some(Reply::Record(Record::of(1, "v")))
            );
            rig.stall_syncs(false);
            let replies: Vec<_> = rig.replies().await.into_values().collect();
            assert_eq!(replies, [Reply::Done, Reply::Newer(Record::of(5, "v").version)]);
        },
    );
}

#[test]
fn writes_that_arrive_during_a_sync_share_the_next() {
    with_brick(
        |_| {},
        async |mut rig| {
            rig.stall_syncs(true);
            for index in 0..50 {
                assert_eq!(rig.data(write(key(index), 1)).await, None);
            }
            rig.stall_syncs(false);
            assert_eq!((rig.replies().await.len(), rig.disk.syncs()), (50, 2));
        },
    );
}

#[test]
fn a_full_queue_sheds_load_and_blocks_neither_the_others_nor_control() {
    let ops: [fn(usize) -> Op; 3] =
        [|i| Op::ReadVal(key(i)), |i| Op::ReadTs(key(i)), |i| write(key(i), 1)];
    let configure = |config: &mut BrickConfig| {
        (config.read_queue, config.ts_queue, config.put_queue) = (4, 4, 4)
    };
    with_brick(configure, async |mut rig| {
        rig.disk.behave(|disk| (disk.reads_stalled, disk.syncs_stalled) = (true, true));
        for (kind, op) in QueueKind::ALL.into_iter().zip(ops) {
            (0..10).for_each(|index| _ = rig.send(op(index)));
            let shed: Vec<_> = rig.replies().await.into_values().collect();
            assert_eq!(shed, vec![Reply::Refused(Refusal::Overloaded(kind)); 6]);
        }
        assert!(matches!(
            rig.ask(Request::Beacon(Default::default())).await,
            Some(Reply::Beacon(_))
        ));
        assert_eq!(rig.ask(Request::SetOffline(true)).await, Some(Reply::Done));
    });
}

#[test]
fn it_serves_only_its_own_holdings_and_only_while_online() {
    with_brick(
        |_| {},
        async |mut rig| {
            let wrong = Some(Reply::Refused(Refusal::WrongReplicaGroup));
            assert_eq!(rig.data(write(keys(false).next().unwrap(), 1)).await, wrong);
            assert_eq!(rig.ask(Request::Data(Stamp::of(1), Op::ReadTs(key(0)))).await, wrong);
            rig.ask(Request::SetOffline(true)).await;
            assert_eq!(rig.data(Op::ReadTs(key(0))).await, Some(Reply::Refused(Refusal::Offline)));
            let Some(Reply::Beacon(beacon)) = rig.ask(Request::Beacon(Default::default())).await
            else {
                panic!("no beacon")
            };
            assert!(beacon.offline && beacon.holdings[0].rgid.to_string() == "0");
        },
    );
}

#[test]
fn a_refusal_holds_even_if_the_network_repeats_the_write() {
    with_brick(
        |_| {},
        async |mut rig| {
            let applied = rig.send(write(key(0), 1));
            rig.ask(Request::SetOffline(true)).await;
            rig.send_as(applied, write(key(0), 1));
            let refused = rig.send(write(key(1), 1));
            let replies = rig.replies().await;
            assert!(matches!(
                (&replies[&applied], &replies[&refused]),
                (Reply::Failed(_), Reply::Refused(_))
            ));
            rig.ask(Request::SetOffline(false)).await;
            rig.send_as(refused, write(key(1), 1));
            rig.replies().await;
            assert_eq!(rig.disk.peek(&key(1)), Ok(Record::ABSENT));
        },
    );
}

#[test]
fn a_voided_call_stays_void_when_the_brick_runs_out_of_room_to_remember_it() {
    with_brick(
        |config| config.put_queue = 1 << 20,
        async |mut rig| {
            for call in 0..=voided::MAX_CALLS as u64 {
                rig.send(Op::Settle { key: key(0), call: CallId(call, 0) });
            }
            rig.replies().await;
            assert_eq!(rig.data(write(key(0), 1)).await, None);
            assert_eq!(rig.disk.peek(&key(0)), Ok(Record::ABSENT));
        },
    );
}

#[test]
fn a_failed_sync_acknowledges_nothing_and_stops_the_brick() {
    with_brick(
        |_| {},
        async |mut rig| {
            rig.disk.behave(|disk| disk.fail_next_sync = true);
            assert_eq!(rig.data(write(key(0), 1)).await, None);
            assert!(rig.brick.stopped().await.contains("the sync failed"));
            assert!(rig.end.incoming.recv().await.is_none());
        },
    );
}

#[test]
fn a_filling_disk_refuses_puts_then_repairs_then_deletes_and_the_brick_goes_on() {
    with_brick(
        |_| {},
        async |mut rig| {
            let order = [Priority::NewData, Priority::Repair, Priority::Deletion];
            for (time, refused) in (1..).zip(order) {
                let deleted = Record { version: Record::of(time, "").version, ..Record::ABSENT };
                // All in one batch, and before the brick has measured the disk again.
                rig.disk.behave(|disk| disk.refuses = Some(refused));
                let ids = [
                    write(key(0), time),
                    Op::Write { key: key(1), record: Record::of(time, "v"), call: None },
                    Op::Write { key: key(2), record: deleted, call: Some(CallId(time, 1)) },
                ]
                .map(|op| rig.send(op));
                let replies = rig.replies().await;
                for (index, priority) in order.into_iter().enumerate() {
                    let stored = rig.disk.peek(&key(index)).unwrap().version.time == time;
                    let done = replies[&ids[index]] == Reply::Done;
                    assert_eq!([stored, done], [priority > refused; 2], "{replies:?}");
                }
                if refused == Priority::Deletion {
                    let reply = rig.upkeep(Upkeep::RaiseFloor(1)).await;
                    assert_eq!(reply, Some(Reply::Refused(Refusal::DiskFull)));
                }
                rig.disk.behave(|disk| disk.refuses = None);
                rig.replies().await;
            }
            assert_eq!(rig.data(write(key(0), 9)).await, Some(Reply::Done));
        },
    );
}

#[test]
fn a_full_brick_takes_the_repair_that_a_read_needs() {
    with_brick(
        |_| {},
        async |mut rig| {
            rig.disk.behave(|disk| disk.full = true);
            rig.replies().await;
            assert_eq!(rig.data(write(key(0), 1)).await, Some(Reply::Refused(Refusal::DiskFull)));
            let repair = Op::Write { key: key(0), record: Record::of(1, "v"), call: None };
            assert_eq!(rig.data(repair).await, Some(Reply::Done));
        },
    );
}

#[test]
fn a_member_cannot_be_made_to_found_another_cluster() {
    with_brick(
        |_| {},
        async |mut rig| {
            rig.upkeep(Upkeep::Join(Founding::of(3).ledger())).await;
            assert_eq!(rig.disk.manifest().membership.unwrap().ledger, founding().ledger());
        },
    );
}

#[test]
fn a_fence_is_confirmed_only_after_earlier_writes_and_then_turns_old_stamps_away() {
    with_brick(
        |_| {},
        async |mut rig| {
            let mut ledger = founding().ledger();
            let holding = ledger.holdings_of(BrickId(1)).next().unwrap();
            ledger.edit(holding, |seat| {
                *seat = Seat::new(seat.term.claimed_by(BrickId(4)), BrickId(4))
            });
            rig.disk.behave(|disk| disk.reads_stalled = true);
            rig.send(Op::ReadVal(key(0)));
            assert_eq!(rig.upkeep(Upkeep::Merge(ledger.clone())).await, None);
            rig.disk.behave(|disk| disk.reads_stalled = false);
            assert_eq!(
                rig.replies().await.into_values().collect::<Vec<_>>(),
                [Reply::Record(Record::ABSENT), Reply::Done]
            );
            assert_eq!(
                rig.data(write(key(0), 1)).await,
                Some(Reply::Refused(Refusal::WrongReplicaGroup))
            );
            let stamp = Stamp::new(&ledger, 0, crate::protocol::Slot(0), 0);
            assert_eq!(rig.ask(Request::Data(stamp, write(key(0), 1))).await, Some(Reply::Done));
        },
    );
}

#[test]
fn a_late_copy_of_a_store_or_a_sweep_harms_nothing() {
    with_brick(
        |_| {},
        async |mut rig| {
            let (other, mut ledger) = (keys(false).next().unwrap(), founding().ledger());
            let holding = ledger.holdings_of(BrickId(3)).next().unwrap();
            let token = rig.token(Upkeep::BeginIntake(holding.rgid)).await;
            let store = |token, time| Upkeep::Store {
                token,
                records: vec![(other.clone(), Record::of(time, "v"))],
            };
            rig.token(store(token, 1)).await;
            rig.token(store(token + 1, 2)).await;
            let assignment = Assignment { holding, term: Term::default().handed_over() };
            assert!(matches!(rig.upkeep(store(token, 1)).await, Some(Reply::Refused(_))));
            assert_eq!(
                rig.upkeep(Upkeep::Seal { token: token + 2, assignment, floor_us: 0 }).await,
                Some(Reply::Done)
            );
            let sweep = Upkeep::Sweep { from: holding.rgid.first(), through: u64::MAX };
            assert!(matches!(rig.upkeep(sweep).await, Some(Reply::Refused(_))));
            rig.upkeep(Upkeep::Unseal { token }).await;
            ledger.edit(holding, |seat| *seat = Seat::new(assignment.term, BrickId(0)));
            rig.upkeep(Upkeep::Merge(ledger)).await;
            let read = Request::Data(Stamp { moves: 1, ..Stamp::of(0) }, Op::ReadVal(other));
            assert_eq!(rig.ask(read).await, Some(Reply::Record(Record::of(2, "v"))));
        },
    );
}
