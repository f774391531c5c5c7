//! Bugs that a test can plant in the executor, to show that the simulator catches them. Outside
//! tests, none can be planted.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    /// An update reads its key and then puts it, instead of doing both atomically.
    UpdateInTwoCalls,
    /// `EXEC` does not look whether the watched key has changed.
    WatchIsIgnored,
    /// A pipelined command does not wait for the one before it on its key.
    PipelineOutOfOrder,
    /// A write whose outcome is unknown is reported as not applied.
    DoubtIsHidden,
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
}
