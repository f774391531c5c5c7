//! Judging bricks, and the rules for rebooting them. Nothing here does I/O or reads a clock: times
//! are given as durations since any fixed moment.

mod judge;
mod learning;
mod mad;
mod permits;
mod reading;
mod restart_policy;
pub mod ring;
mod tarzan;

pub use judge::{Judge, Judgement, Sensitivity};
pub use learning::Learner;
pub use permits::{LEASE, Permits};
pub use restart_policy::RestartPolicy;
