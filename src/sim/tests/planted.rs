//! Proof that the simulator can fail: each planted [`Bug`] is caught.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use super::backups::*;
use super::collections::*;
use super::protocol::purges::*;
use super::protocol::snapshots::*;
use super::protocol::steward::*;
use super::pubsub::*;
use super::resizing::a_write_that_the_last_copy_missed_survives_going_down_to_one;
use super::*;
use crate::config::Size;
use crate::protocol::planted::{ALL_BUGS, Bug, PLANTED};
use crate::sim::failure::Failure;
use crate::sim::faults::FAULTS;
use crate::sim::plan::Plan;
use crate::sim::scenario::run_with;
use crate::sim::workload::Call::{self, *};
use crate::sim::workload::PLAIN_CALLS;

const MAX_SEEDS: u64 = 400;

/// The runs in which a bug is looked for. All else is left to their seeds.
#[derive(Clone, Copy)]
struct Recipe {
    /// Their names. All are at work at once.
    faults: &'static str,
    calls: &'static [Call],
    replicas: u8,
    keys: usize,
    callers_per_app: usize,
    calls_per_caller: usize,
    most_pause_ms: u64,
    timeout_ms: u64,
    /// Repair, and so purging, is this frequent.
    repair_ms: u64,
    fills_pages: bool,
    must_serve: bool,
}

const PLAIN: Recipe = Recipe {
    faults: "",
    calls: &PLAIN_CALLS,
    replicas: 3,
    keys: 12,
    callers_per_app: 2,
    calls_per_caller: 25,
    most_pause_ms: 150,
    timeout_ms: 3000,
    repair_ms: 2000,
    fills_pages: false,
    must_serve: false,
};
/// Many outcomes are unknown.
const HASTY: Recipe = Recipe { timeout_ms: 150, ..PLAIN };
const UPDATING: Recipe = Recipe { calls: &[Update, Update, Update, Put, Get], keys: 3, ..PLAIN };
const PURGING: Recipe = Recipe { calls: &[Put, Delete, Get], repair_ms: 60, ..PLAIN };
const PURGING_UPDATES: Recipe = Recipe { calls: &[Burst, Update, Delete, Get, Lull], ..PURGING };
const DELETING: Recipe = Recipe { calls: &[Update, Delete, Delete, Get], ..PURGING };
/// With one copy, no other makes up for what a handoff loses.
const MOVING: Recipe =
    Recipe { replicas: 1, calls: &[Put, Put, Get], calls_per_caller: 40, ..PLAIN };
const REBUILDING: Recipe = Recipe { calls: &[Put], keys: 40, calls_per_caller: 40, ..PLAIN };
const REDIS: Recipe =
    Recipe { calls: &[Redis], keys: 2, callers_per_app: 1, most_pause_ms: 20, ..PLAIN };
const APPENDING: Recipe = Recipe { calls: &[Append], keys: 4, most_pause_ms: 100, ..PLAIN };
const TRANSFERRING: Recipe = Recipe { calls: &[Transfer], ..APPENDING };
const BACKING_UP: Recipe = Recipe { calls: &[Append, Append, Transfer, Backup], ..APPENDING };
const PAIRS: Recipe = Recipe { calls: &[Pair, Update, Update, Put, Get], keys: 4, ..PLAIN };

enum Search {
    Seeds(Recipe),
    /// An experiment that passes without the bug.
    Script(fn()),
}

fn search(bug: Bug) -> Search {
    use Bug::*;
    let (recipe, faults) = match bug {
        SmallWriteQuorum | NoReadRepair => (Recipe { keys: 3, ..PLAIN }, "late_writes"),
        SmallReadQuorum | OlderWriteWins => (PLAIN, "late_writes scattered_writes"),
        NoSecondRound | SecondRoundTrustsClock => (Recipe { keys: 2, ..PLAIN }, "app_clock_jump"),
        ExposedPutIsDenied | SettleSkipsASlot | VoidedWriteLands => (HASTY, "held_puts"),
        RefusedWriteLands => (
            Recipe { replicas: 1, timeout_ms: 50, most_pause_ms: 40, ..REBUILDING },
            "storm storm full_disk full_disk full_disk",
        ),
        SettleSkipsUpdates => (Recipe { calls: &[Update, Get], ..HASTY }, "late_writes"),
        SmallScanQuorum => (Recipe { calls: &[Put, Delete, Scan], ..PLAIN }, "scattered_writes"),
        ScanPassesShortPage => {
            (Recipe { calls: &[Put, Put, Scan], keys: 40, ..PLAIN }, "scattered_writes")
        }
        ExpiryByOwnClock => (Recipe { calls: &[Expiring], keys: 3, ..PLAIN }, "app_clock_jump"),
        RepairDropsExpiry => (Recipe { calls: &[Expiring], ..PLAIN }, "lagging_brick late_writes"),

        SnapshotIsTrusted => {
            return Search::Script(a_brick_from_a_snapshot_does_not_vote_and_is_rebuilt);
        }
        PutIsNotStored | CacheKeepsOldValue => (PLAIN, ""),
        ReplyBeforeSync => (PLAIN, "power_cut"),
        FailedSyncIsIgnored => (PLAIN, "failed_sync scattered_writes"),
        CacheTakesRacingRead => {
            (Recipe { replicas: 1, keys: 2, most_pause_ms: 20, ..PLAIN }, "busy_disk")
        }
        CacheOutlivesMove => (Recipe { calls: &PLAIN_CALLS, ..MOVING }, "add_brick remove_brick"),
        MendTakesOlder => (Recipe { keys: 4, ..PLAIN }, "rot late_writes"),

        SmallPrepareQuorum
        | SmallAcceptQuorum
        | BlindPromise
        | OldPromiseIsReused
        | PromiseIsBroken
        | PendingResultIsIgnored
        | ReceiptIsIgnored
        | ResultIsNotCommitted
        | BaseIsNotCommitted => (UPDATING, "late_writes"),
        PurgedReceiptIsTrusted => (Recipe { calls: &[Update], ..PURGING }, "late_replies"),
        BatchSharesBase => (Recipe { calls: &[Burst], ..PLAIN }, ""),
        ResultIsNotLifted => (Recipe { calls: &[Put, Update, Get], ..PLAIN }, "failed_puts"),
        PromiseBarsNothing => (Recipe { calls: &[Put, Update, Get], ..PLAIN }, "late_writes"),

        PurgeOfWhatSomeLack => (PURGING, "lagging_brick"),
        PurgeWithoutASlot => (PURGING, "machine_crash"),
        PurgeOfNewerRecord | PutBelowFloor | RepairBelowFloor => (PURGING, "late_writes"),
        TombstoneBeforeAcceptedValue => (PURGING_UPDATES, "late_writes"),
        BallotBelowFloor => {
            return Search::Script(
                a_result_that_arrives_after_its_promise_was_purged_brings_nothing_back,
            );
        }
        CreationBelowFloor => (DELETING, "late_purges"),
        FloorWithoutBarrier => {
            return Search::Script(
                a_result_that_is_being_synced_as_the_floor_rises_brings_nothing_back,
            );
        }
        PurgeOfUncommittedResult => {
            return Search::Script(
                a_result_that_was_committed_on_one_brick_is_built_on_after_a_purge,
            );
        }

        WithdrawnRangeServes | NoSecondCopy => (MOVING, "add_brick remove_brick late_upkeep"),
        WithdrawalWithoutBarrier => (MOVING, "add_brick remove_brick stall_at_handoff"),
        CopyKeepsLeftovers => {
            (Recipe { replicas: 1, ..PURGING }, "add_brick remove_brick late_upkeep")
        }
        CopyPassesShortPage => (Recipe { fills_pages: true, ..MOVING }, "remove_brick"),
        FloorIsNotCopied => {
            return Search::Script(a_put_that_is_sent_again_to_a_new_holder_brings_nothing_back);
        }
        UnsealWithoutAsking => (MOVING, "add_brick remove_brick crash_at_handoff"),
        GiverStillServes => (MOVING, "add_brick remove_brick late_writes"),
        SweepPassesItsRange => (MOVING, "add_brick remove_brick"),

        ClaimKeepsEpoch | FenceIsIgnored => {
            (REBUILDING, "replace_a_live_brick stale_clients scattered_writes")
        }
        FenceWithoutBarrier => {
            (REBUILDING, "replace_a_live_brick stale_clients scattered_writes stall_at_fence")
        }
        SourceWithoutFence => {
            (REBUILDING, "replace_a_live_brick stale_clients scattered_writes stale_node")
        }
        TooFewFences => (REBUILDING, "rebuild_beside_a_laggard"),
        NoCopyBehindFence => (REBUILDING, "replace_a_live_brick scattered_writes"),
        CopyTakesOldest => (REBUILDING, "wipe scattered_writes"),
        VotesOutliveTerm => (REBUILDING, "wipe late_writes scattered_writes"),
        PermitIsShared => (Recipe { must_serve: true, timeout_ms: 600, ..PLAIN }, "rival_restarts"),

        StepWithoutCatchUp => {
            return Search::Script(a_write_that_the_last_copy_missed_survives_going_down_to_one);
        }

        UpdateInTwoCalls | WatchIsIgnored | PipelineOutOfOrder => (REDIS, ""),
        DoubtIsHidden => (Recipe { timeout_ms: 150, ..REDIS }, "late_replies"),

        AnswerBeforeCommit => (APPENDING, "steward_crash late_writes late_steward_calls"),
        ReceiptsAreNotLogged => {
            return Search::Script(a_call_that_is_sent_again_after_a_takeover_takes_effect_once);
        }
        WriteBackBeforeCommit => {
            return Search::Script(no_result_reaches_a_key_before_its_entry_is_committed);
        }
        LastEntryIsTrusted => {
            return Search::Script(an_entry_that_a_successor_has_built_on_is_found_by_the_next);
        }
        KeyIsUsedWithoutHold | HeldSlotAnswersReads | HeldSlotVotesInUpdates | PipelineIsPerKey => {
            (APPENDING, "storm")
        }
        SmallHoldQuorum | HoldSkipsAcceptedValue | HeldUpdateIgnoresReceipt => {
            (PAIRS, "late_writes")
        }
        HeldSlotTakesPuts => (PAIRS, ""),
        StewardDoesNotLift => {
            (Recipe { calls: &[Put, Pair, Get], keys: 12, ..PAIRS }, "failed_puts")
        }
        ReleaseWithoutResult => return Search::Script(a_slot_that_lacks_the_result_stays_held),
        PurgeOfHeldKey => {
            return Search::Script(a_tombstone_is_purged_only_once_its_key_is_released);
        }
        WriteBackBelowFloor => {
            return Search::Script(a_deposed_steward_brings_no_purged_key_back);
        }
        ReleaseBeforeCheckpoint => {
            (Recipe { repair_ms: 20, ..TRANSFERRING }, "deposed_steward late_writes")
        }
        CheckpointSkipsUnwritten => (APPENDING, "lost_write_backs steward_crash"),
        ReadIsNotConfirmed => return Search::Script(a_deposed_steward_answers_no_read),
        DeposedStewardWrites => return Search::Script(a_deposed_steward_commits_no_write),
        ScanIgnoresHolds => (Recipe { calls: &[Pair, Scan], ..PAIRS }, ""),
        BatchTimeGoesBack => {
            return Search::Script(a_key_that_a_transaction_has_seen_expired_stays_so);
        }
        SnapshotIsNotChecked => {
            return Search::Script(an_mget_that_a_transaction_overtakes_sees_all_of_it_or_none);
        }

        PagesInUseAreFreed => (Recipe { calls: &[Job], repair_ms: 60, ..PLAIN }, ""),
        ChangeWakesNobody => {
            return Search::Script(waiters_on_all_nodes_are_served_at_once_and_in_their_order);
        }
        DeadWaiterIsServed => {
            return Search::Script(nothing_is_taken_for_a_client_or_a_node_that_is_gone);
        }

        PauseHoldsNothing => return Search::Script(a_brick_that_resumes_later_has_no_later_write),
        LapsedPauseCounts => return Search::Script(a_brick_whose_pause_has_lapsed_does_not_count),
        SmallBackupQuorum => (Recipe { calls: &[Put, Put, Backup], ..PLAIN }, "scattered_writes"),
        BackupSkipsLog => (BACKING_UP, ""),

        MessageIsSentOnce => {
            return Search::Script(
                frames_that_are_doubled_or_out_of_order_lose_no_message_and_close_nobody,
            );
        }
        LostQueueIsHidden => {
            return Search::Script(
                the_messages_that_die_with_a_node_close_the_subscribers_of_the_others,
            );
        }
        MissedMessageIsHidden | EarlyAnswerIsForgotten => {
            return Search::Script(a_subscriber_that_a_publishing_node_could_not_hear_of_is_closed);
        }
    };
    Search::Seeds(Recipe { faults, ..recipe })
}

impl Recipe {
    fn apply(self, plan: &mut Plan) {
        let mut config = Config::default();
        config.cluster.replicas = Some(self.replicas);
        config.cluster.beacon_period = Duration::from_millis(200);
        config.client.timeout = Duration::from_millis(self.timeout_ms);
        config.repair.interval = Duration::from_millis(self.repair_ms);
        config.repair.purge_after = config.repair.interval / 2;
        config.limits.hold_time = Duration::from_millis(1);
        // A piece for about every fourth key.
        config.repair.piece = Size(4 << 10);
        let nemesis = |name| vec![FAULTS.iter().find(|fault| fault.name == name).expect(name)];
        *plan = Plan {
            bricks: self.replicas.max(2).into(),
            config,
            has_real_engine: false,
            strikes_founding: false,
            nemeses: self.faults.split_whitespace().map(nemesis).collect(),
            calls: self.calls.to_vec(),
            modes: plan.modes.clone(),
            keys: self.keys,
            fills_pages: false,
            callers_per_app: self.callers_per_app,
            calls_per_caller: self.calls_per_caller,
            most_pause_ms: self.most_pause_ms,
            audit_period: Duration::from_millis(25),
            must_serve: self.must_serve,
        };
        if self.fills_pages {
            plan.fill_pages();
        }
    }
}

fn planted<T>(bug: Bug, run: impl FnOnce() -> T) -> T {
    PLANTED.set(Some(bug));
    let outcome = run();
    PLANTED.set(None);
    outcome
}

/// The name of the check that has failed, if it is one of safety.
fn check_of(failure: &Failure) -> Option<&'static str> {
    match failure {
        Failure::IllegalHistory { .. } => Some("a history"),
        Failure::NotSerializable { .. } => Some("a cycle of transactions"),
        Failure::WrongSum { .. } => Some("a sum of accounts"),
        Failure::WrongJobs(_) => Some("the jobs of a queue"),
        Failure::StaleQuorum { .. } => Some("an audit of the disks"),
        Failure::WrongScan { .. } => Some("a scan"),
        Failure::Undone { .. } => Some("a failed put that undid a write"),
        Failure::Unserved { .. } => Some("a lost quorum"),
        Failure::TwoHolders(_) => Some("two holders of a slot"),
        Failure::Panicked(_) => Some("an assertion"),
        Failure::Unhealthy { .. } => Some("a cluster that does not heal"),
        _ => None,
    }
}

/// Looks for a seed or a script that fails with `bug`, and passes without it.
fn is_caught(bug: Bug) -> bool {
    let (began, name) = (Instant::now(), format!("{bug:?}"));
    let recipe = match search(bug) {
        Search::Seeds(recipe) => recipe,
        Search::Script(script) => {
            script();
            let fails = planted(bug, || std::panic::catch_unwind(script)).is_err();
            println!("{name:30} {} by its script", if fails { "caught" } else { "is NOT caught" });
            return fails;
        }
    };
    let run = |seed| run_with(seed, |plan| recipe.apply(plan), |_| {});
    let catch = |seed| Some((seed, check_of(&planted(bug, || run(seed)).err()?)?));
    let Some((seed, check)) = (0..MAX_SEEDS).find_map(catch) else {
        println!("{name:30} is NOT caught in {MAX_SEEDS} seeds");
        return false;
    };
    let seconds = began.elapsed().as_secs_f64();
    println!("{name:30} caught after {:3} seeds, {seconds:4.1} s, by {check}", seed + 1);
    run(seed).inspect_err(|why| println!("but that seed fails without {name} too: {why}")).is_ok()
}

#[test]
#[ignore = "takes minutes"]
fn every_planted_bug_is_caught() {
    let only = std::env::var("PLANTED").unwrap_or_default();
    let bugs: Vec<_> = ALL_BUGS.iter().filter(|bug| format!("{bug:?}").contains(&only)).collect();
    assert!(!bugs.is_empty(), "no bug has {only} in its name");
    let next = AtomicUsize::new(0);
    let take_turns = || {
        let turns = std::iter::from_fn(|| bugs.get(next.fetch_add(1, Ordering::Relaxed)));
        turns.filter(|&&&bug| !is_caught(bug)).collect::<Vec<_>>()
    };
    let missed: Vec<_> = std::thread::scope(|scope| {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(take_turns)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(missed.is_empty(), "not caught: {missed:?}");
    println!("all {} are caught", bugs.len());
}

/// One for each kind of check, so that a plain `cargo test` shows that none has gone blind.
#[test]
fn each_check_catches_a_planted_bug() {
    use Bug::*;
    for bug in [
        ReplyBeforeSync,
        BlindPromise,
        SmallScanQuorum,
        ExpiryByOwnClock,
        UpdateInTwoCalls,
        HeldSlotAnswersReads,
    ] {
        assert!(is_caught(bug));
    }
}
