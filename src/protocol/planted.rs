//! Bugs that a test can plant, one for each rule that safety rests on, to show that the simulator
//! catches them. Each has a hook where its rule is kept. Outside tests every hook is a constant
//! `false`, and compiles to nothing.

macro_rules! bugs {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum Bug {
            $($(#[$doc])* $name,)*
        }

        #[cfg(test)]
        pub const ALL_BUGS: &[Bug] = &[$(Bug::$name),*];
    };
}

bugs! {
    // Puts and reads.
    /// A put is acknowledged with one vote too few.
    SmallWriteQuorum,
    /// A read decides with one answer too few.
    SmallReadQuorum,
    /// A read returns a value before a write quorum has it.
    NoReadRepair,
    /// A single-phase put that is told of a newer version does not go round again.
    NoSecondRound,
    /// The second round takes the clock's time, even if the first has seen a later one.
    SecondRoundTrustsClock,
    /// A put that may have landed is reported as not applied.
    ExposedPutIsDenied,
    /// A brick takes a second copy of a frame that it has refused.
    RefusedWriteLands,
    /// A settled read asks only a write quorum.
    SettleSkipsASlot,
    /// A brick takes a write that a settled read has voided.
    VoidedWriteLands,
    /// A settled read leaves a pending update undecided.
    SettleSkipsUpdates,
    /// A scan takes each page from one slot too few.
    SmallScanQuorum,
    /// A scan goes on from the end of the longest of the slots' pages.
    ScanPassesShortPage,
    /// A client judges expiry by its own clock.
    ExpiryByOwnClock,
    /// A read's repair leaves out the expiry.
    RepairDropsExpiry,

    // A brick's disk and caches.
    /// A brick votes although its directory is from a snapshot.
    SnapshotIsTrusted,
    /// A brick acknowledges a put that it does not store.
    PutIsNotStored,
    /// A brick stores a write that is older than what it has.
    OlderWriteWins,
    /// A brick replies before its writes are durable.
    ReplyBeforeSync,
    /// A brick replies although the sync has failed.
    FailedSyncIsIgnored,
    /// A write leaves the old value in the cache.
    CacheKeepsOldValue,
    /// A read that overlapped a write is cached.
    CacheTakesRacingRead,
    /// A copy or a sweep leaves the cache as it was.
    CacheOutlivesMove,
    /// A damaged record is mended with an older version.
    MendTakesOlder,

    // Atomic updates.
    /// A proposal goes on with one promise too few.
    SmallPrepareQuorum,
    /// A value counts as chosen with one vote too few.
    SmallAcceptQuorum,
    /// A brick promises without showing what it has.
    BlindPromise,
    /// A brick takes any earlier promise to the same Dlib for a new one.
    OldPromiseIsReused,
    /// A brick accepts a value below its promise.
    PromiseIsBroken,
    /// A proposal builds on the record, although an accepted value has a newer result.
    PendingResultIsIgnored,
    /// A pre-empted proposal does not look for its receipt.
    ReceiptIsIgnored,
    /// A proposal takes the lack of a receipt as proof, although a purge may have dropped it.
    PurgedReceiptIsTrusted,
    /// An update returns before its result is in the record.
    ResultIsNotCommitted,
    /// An update that changes nothing does not commit what it saw.
    BaseIsNotCommitted,
    /// Each update of a batch is shown the batch's base, not the result of the one before.
    BatchSharesBase,
    /// A result is not lifted above the puts that have failed.
    ResultIsNotLifted,
    /// A promise does not bar older puts.
    PromiseBarsNothing,

    // Purges.
    /// A tombstone is purged although some slot lacks it.
    PurgeOfWhatSomeLack,
    /// A group is purged while one of its slots is away.
    PurgeWithoutASlot,
    /// A purge removes a record that has changed since it was compared.
    PurgeOfNewerRecord,
    /// A brick takes a put below its floor.
    PutBelowFloor,
    /// A brick takes a repair that was read before its floor rose.
    RepairBelowFloor,
    /// A brick accepts a value whose promise it has purged.
    BallotBelowFloor,
    /// A brick says that its floor has risen while requests from before are under way.
    FloorWithoutBarrier,
    /// An update that creates a key does not start from the floor.
    CreationBelowFloor,
    /// A tombstone is purged while its key has an accepted value.
    TombstoneBeforeAcceptedValue,
    /// An accepted value is purged before its result is committed.
    PurgeOfUncommittedResult,

    // Handoffs.
    /// A giver serves a range that it has withdrawn.
    WithdrawnRangeServes,
    /// A giver says that it has withdrawn while writes are under way.
    WithdrawalWithoutBarrier,
    /// A taker does not copy again after the withdrawal.
    NoSecondCopy,
    /// A copy keeps records that its sources no longer have.
    CopyKeepsLeftovers,
    /// A copy goes on from the end of the longest of the bricks' pages.
    CopyPassesShortPage,
    /// A taker does not take over the floor.
    FloorIsNotCopied,
    /// A taker drops its sealed copy without asking whether the giver has yielded.
    UnsealWithoutAsking,
    /// A brick serves keys that it has given away.
    GiverStillServes,
    /// A sweep goes on beyond the range that was given away.
    SweepPassesItsRange,

    // Rebuilds and reboots.
    /// A claim does not raise the epoch.
    ClaimKeepsEpoch,
    /// A brick serves a caller that lacks another slot's new epoch.
    FenceIsIgnored,
    /// A brick says that it has the fence while writes from before are under way.
    FenceWithoutBarrier,
    /// A source shows its records before it has the fence.
    SourceWithoutFence,
    /// A rebuild fences and copies one slot too few.
    TooFewFences,
    /// A rebuild votes with what it copied before the fence.
    NoCopyBehindFence,
    /// A rebuild copies the oldest of its sources' records.
    CopyTakesOldest,
    /// A call keeps the votes that it had before a slot changed hands.
    VotesOutliveTerm,
    /// A brick grants a permit that another brick has.
    PermitIsShared,

    // The number of copies.
    /// A step is settled before every slot has caught up.
    StepWithoutCatchUp,

    // The Redis gateway.
    /// An update reads its key and then puts it, instead of doing both atomically.
    UpdateInTwoCalls,
    /// `EXEC` does not look whether the watched key has changed.
    WatchIsIgnored,
    /// A pipelined command does not wait for the one before it on its key.
    PipelineOutOfOrder,
    /// A pipeline keeps its order only for each key.
    PipelineIsPerKey,
    /// A write whose outcome is unknown is reported as not applied.
    DoubtIsHidden,

    // The steward.
    /// A call is answered before its entry is on a quorum.
    AnswerBeforeCommit,
    /// A result is written back before its entry is on a quorum.
    WriteBackBeforeCommit,
    /// A steward goes on using a key that it has released.
    KeyIsUsedWithoutHold,
    /// A hold is granted by one slot too few.
    SmallHoldQuorum,
    /// A held slot answers plain reads.
    HeldSlotAnswersReads,
    /// A held slot takes plain puts.
    HeldSlotTakesPuts,
    /// A held slot votes in atomic updates.
    HeldSlotVotesInUpdates,
    /// A hold leaves an accepted value undecided.
    HoldSkipsAcceptedValue,
    /// An update that meets a hold runs again without looking for its receipt.
    HeldUpdateIgnoresReceipt,
    /// The steward's result is not lifted above a failed put.
    StewardDoesNotLift,
    /// A slot votes again although it lacks the steward's result.
    ReleaseWithoutResult,
    /// A key is released while the log past the checkpoint still has it.
    ReleaseBeforeCheckpoint,
    /// The checkpoint passes a result that could not be written back.
    CheckpointSkipsUnwritten,
    /// A key's tombstone is purged while it has a hold.
    PurgeOfHeldKey,
    /// A batch that only reads is answered without confirming the ballot.
    ReadIsNotConfirmed,
    /// A slot takes a write-back whose hold may have been purged.
    WriteBackBelowFloor,
    /// A slot takes entries and write-backs from a deposed steward.
    DeposedStewardWrites,
    /// An entry lacks its receipts, so a call that is sent again takes effect again.
    ReceiptsAreNotLogged,
    /// A successor builds on the last entry that it finds without committing it.
    LastEntryIsTrusted,
    /// A batch takes the clock's time, even if the last had a later one.
    BatchTimeGoesBack,
    /// A scan does not show which keys are held.
    ScanIgnoresHolds,
    /// Several keys are read once, without checking that they belong to one moment.
    SnapshotIsNotChecked,

    // Collections and blocking commands.
    /// Pages are purged although a key names their tree.
    PagesInUseAreFreed,
    /// A change of a key wakes none that wait for it.
    ChangeWakesNobody,
    /// An element is taken for a waiter whose node is gone.
    DeadWaiterIsServed,

    // Backups.
    /// A brick goes on writing while the others pause.
    PauseHoldsNothing,
    /// A backup counts a brick whose pause had ended before all were paused.
    LapsedPauseCounts,
    /// A backup reads each key from one slot too few.
    SmallBackupQuorum,
    /// A backup lacks what the steward has committed and not yet written back.
    BackupSkipsLog,

    // Pub/sub.
    /// A message is forgotten when it is sent, not when it has arrived.
    MessageIsSentOnce,
    /// Subscribers stay although a node has published without knowing of them.
    MissedMessageIsHidden,
    /// Subscribers stay although a node that was publishing has gone.
    LostQueueIsHidden,
    /// A subscription that is answered does not count among those that may miss a message.
    EarlyAnswerIsForgotten,
}

#[cfg(test)]
thread_local! {
    /// The bug of the simulation that runs on this thread.
    pub static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}

impl Bug {
    #[cfg(test)]
    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }

    #[cfg(not(test))]
    pub const fn is_planted(self) -> bool {
        false
    }

    /// Lets an assertion stand aside, so that a bug must be caught by what it does to users.
    pub fn is_any_planted() -> bool {
        #[cfg(test)]
        return PLANTED.get().is_some();
        #[cfg(not(test))]
        false
    }

    /// `count`, or one less if this bug is planted.
    pub fn one_short(self, count: usize) -> usize {
        count - usize::from(self.is_planted())
    }
}
