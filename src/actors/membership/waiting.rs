//! Why a brick has no place in the cluster yet.

use crate::actors::beacon::Unreachable;
use crate::protocol::Address;
use crate::protocol::founding::FoundingError;
use crate::protocol::ledger::MAX_MEMBERS;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Waiting {
    #[error("waiting for its brick")]
    OwnBrick,
    #[error("it is joining")]
    Joining,
    #[error("waiting for its brick to record the cluster")]
    Recording,
    #[error("waiting for a member of the cluster")]
    AnyMember,
    /// With what became of its files.
    #[error(
        "{0}, and no member of its cluster answers; start one, \
         or start this node on an empty directory to found a new cluster"
    )]
    FormerCluster(String),
    #[error("waiting for a member of the cluster that {0} belonged to")]
    FormerClusterOf(String),
    #[error("waiting for {0} ({1}); a cluster is founded once all of --peers are running")]
    Founder(Address, Unreachable),
    #[error(
        "waiting for {0} to agree on the founding; \
         all founders need the same --peers, replicas and thresholds"
    )]
    Agreement(String),
    #[error("it is not among --peers, so it waits for them to found the cluster")]
    NotAFounder,
    #[error(transparent)]
    Founding(#[from] FoundingError),
    #[error("the running node at {0} has the same name; give this one another --name")]
    SameName(Address),
    #[error(
        "its directory is a copy of that of the running node at {0}, and lacks what that has acknowledged since; \
         to add a brick, start it on an empty directory, or to move that node, stop it and copy again"
    )]
    Copy(Address),
    #[error("it is making sure that its former self is gone")]
    FormerSelf,
    #[error("the cluster has had {MAX_MEMBERS} bricks, and takes no more")]
    TooManyMembers,
    /// With the ledger's account of it.
    #[error("{0}")]
    Retired(String),
}
