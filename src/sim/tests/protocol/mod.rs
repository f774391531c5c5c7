//! Faults of the protocol and of repair, each as it was first seen.

mod clock_steps;
mod copies;
mod lost_disks;
pub mod purges;
mod sick_disks;
mod slow_links;
pub mod snapshots;
mod stale_writes;
pub mod steward;
