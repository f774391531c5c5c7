//! Messages, versions, records, the RGID map and the quorum rules.
//!
//! Nothing here does I/O, reads a clock or knows of actix.

mod accepted;
mod access;
pub mod actors;
mod address;
mod assignment;
mod bar;
mod beacon;
pub mod call;
pub mod capacity;
mod cluster_clock;
mod compat;
pub mod copies;
mod draft;
pub mod format;
pub mod founding;
pub mod gateway;
mod hello;
mod hold;
mod ids;
mod key;
pub mod ledger;
pub mod lessons;
mod map;
pub mod member;
mod message;
pub mod moment;
pub mod plan;
pub mod planted;
mod quorum;
mod read_tally;
mod record;
pub mod recovery;
mod refusal;
mod rgid;
mod scan;
mod secret;
mod stamp;
pub mod starts;
mod statistics;
pub mod status;
mod steps;
pub mod steward;
mod traffic;
pub mod tree_work;
pub mod upkeep;
mod version;
mod version_clock;
pub mod workspace;

pub use accepted::AcceptedValue;
pub use access::Role;
pub use address::{
    Address, AddressError, BRICK_PORT_OFFSET, BRIDGE_PORT_OFFSET, CLUSTER_PORT_OFFSET, Endpoint,
    HTTP_PORT_OFFSET, derive_port,
};
pub use assignment::{Assignment, Membership, Sealed};
pub use bar::BAR_LAG;
pub use beacon::{
    Beacon, DEFAULT_BEACON_PERIOD, KeyCounts, LatencyBeacon, LiveKeys, Load, NodeBeacon,
    SizeLimits, TooLarge,
};
pub use cluster_clock::{ClockSample, ClusterClock, ClusterTime};
pub use draft::{Draft, Entry, Seen};
pub use format::Format;
pub use founding::Founding;
pub use hello::{Hello, Mismatch};
pub use hold::{Granted, HOLD_BYTES, Hold};
pub use ids::{BrickId, CallId, ClusterId};
pub use key::{
    INTERNAL, KEY_CEILING_BYTES, Key, KeyError, KeyPart, Position, TABLES, Table, TreeId,
};
pub use ledger::{Group, Ledger, Seat, Term};
pub use map::RgidMap;
pub use message::{Op, Reply, Request};
pub use quorum::{MAX_REPLICAS, Quorum, Slot, SlotSet};
pub use read_tally::{ReadTally, Verdict};
pub use record::{Head, Kind, Record, VALUE_CEILING_BYTES};
pub use refusal::{QueueKind, Refusal};
pub use rgid::{Holding, Rgid};
pub use scan::{
    PAGE_BYTES, PAGE_CEILING_BYTES, Page, ScanRange, cursor_after, cursor_start, merge_pages,
    page_boundary,
};
pub use secret::Secret;
pub use stamp::Stamp;
pub use statistics::{QueueStatistics, Statistics};
pub use traffic::{CallStatistics, Traffic};
pub use version::{Version, WriteVerdict};
pub use version_clock::{HybridClock, version_time};
