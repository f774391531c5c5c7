//! The actors. Each owns its state, and its `impl Handler` blocks are its whole interface.
//!
//! | Actor | Does |
//! |---|---|
//! | [`beacon`] | asks for beacons, ages them, reports silence, and publishes the view of the cluster |
//! | [`brick`] | stores records, through the workers of its read, ts and put queues |
//! | [`dlib`] | coordinates quorum reads, writes and atomic updates |
//! | [`detector`] | finds bricks that are slow |
//! | [`restart`] | decides when a brick is rebooted |
//! | [`launcher`] | starts and kills the node's brick, and quarantines it |
//! | [`repartitioner`] | splits, moves and rebuilds slots |
//! | [`repair`] | fetches missed writes, mends damage, and purges tombstones |
//! | [`membership`] | founds or joins the cluster, and spreads the ledger |
//! | [`roster`] | knows which gateways serve, for the Redis clients that can move |
//! | [`pubsub`] | brings published messages to the subscribers of every node |
//! | [`scripts`] | makes the Lua scripts of each node known to all |
//! | [`steward`] | runs transactions over several keys, on one node at a time |
//! | [`events`] | keeps the node's decisions |
//! | [`node`] | starts the others, and routes requests from the bridge to them |
//!
//! The other modules are no actors. [`supervision`] runs and watches them, [`replica`] has the
//! requests that moves and repair make of single bricks, and [`orders`] those about reboots.
//!
//! Actors touch the world only through a [`Host`], a storage engine and a brick driver, so the same
//! code runs on a real host, in `dstore up` and in the simulator. To keep a simulation repeatable,
//! they iterate only over ordered maps and use only biased `select!`.

pub mod beacon;
pub mod dlib;
mod host;
pub mod supervision;

#[cfg(feature = "server")]
pub mod brick;
#[cfg(feature = "server")]
mod detector;
#[cfg(feature = "server")]
mod events;
#[cfg(feature = "server")]
mod launcher;
#[cfg(feature = "server")]
mod membership;
#[cfg(feature = "server")]
pub mod node;
#[cfg(feature = "server")]
mod orders;
#[cfg(feature = "server")]
mod planner;
#[cfg(feature = "server")]
pub mod pubsub;
#[cfg(feature = "server")]
mod repair;
#[cfg(feature = "server")]
mod repartitioner;
#[cfg(feature = "server")]
pub mod replica;
#[cfg(feature = "server")]
mod restart;
#[cfg(feature = "server")]
pub mod roster;
#[cfg(feature = "server")]
pub mod scripts;
#[cfg(feature = "server")]
pub mod steward;

pub use host::{Clock, Host};
