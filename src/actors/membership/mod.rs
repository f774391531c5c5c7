//! The membership actor: gets the node's brick into the cluster, keeps its line in the ledger true,
//! and spreads the ledger.
//!
//! Ledgers mostly spread by being fetched. A newcomer's would not, since nobody watches it yet, so
//! a node also pushes its own to one brick that differs in each period.

mod enrolment;
mod founding;
mod waiting;

use std::time::Duration;

use actix::{Context, Handler};
use tokio::time::Instant;

use self::enrolment::Enrolment;
use self::waiting::Waiting;
use super::events::Events;
use super::replica::OwnBrick;
use super::supervision::{Published, Publisher, Recurring, Scope, Supervisor, Tick, supervised};
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{Address, Beacon, ClusterId, Ledger, Quorum};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LAST_PAUSE: Duration = Duration::from_millis(200);
/// What holds a node up is logged once it has lasted this long.
const REPORT_AFTER: Duration = Duration::from_secs(2);

/// What a node's settings say of its place in the cluster.
#[derive(Clone)]
pub struct Settings {
    pub peers: Vec<Address>,
    /// How others reach it, if that is set; and a guess, for when it is not among its peers.
    pub advertise: Option<Address>,
    pub public_address: Address,
    pub zone: Option<String>,
    /// In thousandths.
    pub weight: Option<u32>,
    /// The thresholds to found a cluster with.
    pub quorum: Quorum,
}

/// What the membership actor publishes.
#[derive(Clone, Default)]
pub struct Admission {
    /// The cluster that the node is ready to found.
    pub proposal: Option<ClusterId>,
    /// Why its brick has no place in the cluster.
    pub trouble: Option<String>,
    /// That trouble is for good, and the node must end.
    pub is_refused: bool,
}

pub struct Membership {
    scope: Scope<Membership>,
    own: OwnBrick,
    settings: Settings,
    enrolment: Enrolment,
    admission: Publisher<Admission>,
    reviews: Recurring<Review>,
    pause: Duration,
    /// When the present trouble began, until it has been logged.
    unreported_since: Option<Instant>,
}

/// Time to look at the brick's place in the ledger.
#[derive(Clone)]
struct Review;

/// A review is over. An error says why the brick has no place in the cluster.
#[derive(Clone)]
struct Reviewed(Result<(), Waiting>);

/// The founding record that the peers' beacons add up to, if they do.
#[derive(Clone)]
struct Propose(Option<ClusterId>);

supervised!(Membership, "membership", [Review, Reviewed, Propose]);

impl Membership {
    pub fn start(
        supervisor: &Supervisor,
        own: OwnBrick,
        settings: Settings,
        events: Events,
    ) -> Published<Admission> {
        let admission = Publisher::<Admission>::default();
        let published = admission.reader();
        supervisor.start(move |scope| Membership {
            reviews: Recurring::new(&scope, Duration::ZERO, Review),
            scope,
            own: own.clone(),
            settings: settings.clone(),
            enrolment: Enrolment::new(own.clone(), settings.clone(), events.clone()),
            admission: admission.clone(),
            pause: FIRST_PAUSE,
            unreported_since: None,
        });
        published
    }

    /// Ends the review with the outcome of `work`.
    fn finish_with(&mut self, work: impl Future<Output = Result<(), Waiting>> + 'static) {
        let mailbox = self.scope.mailbox.clone();
        self.reviews.start(&self.scope, async move { mailbox.tell(Reviewed(work.await)) });
    }

    /// The ledger as it should be: with the brick in it, the newest format that all members speak,
    /// and a successor for each orphaned seat.
    fn edit_ledger(&mut self, beacon: &Beacon) -> Result<Ledger, Waiting> {
        let mut ledger = self.own.view.ledger().ok_or(Waiting::OwnBrick)?.as_ref().clone();
        self.enrolment.enrol(&mut ledger, beacon)?;
        ledger.format = ledger.format.max(self.own.view.common_format().unwrap_or_default());
        let has_orphans = ledger.orphans().next().is_some();
        Ok(if has_orphans { ledger.with_orphans_adopted() } else { ledger })
    }
}

impl Handler<Tick> for Membership {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        self.reviews.remind(&self.scope);
    }
}

/// An empty brick joins or founds a cluster. A member's line is brought up to date.
impl Handler<Review> for Membership {
    type Result = ();

    fn handle(&mut self, _: Review, _: &mut Context<Self>) {
        if !self.reviews.is_due() || self.admission.read(|admission| admission.is_refused) {
            return;
        }
        let own = self.own.clone();
        let Ok((replica, beacon)) = own.replica() else {
            return self
                .finish_with(async move { own.view.ledger().map(drop).ok_or(Waiting::OwnBrick) });
        };
        if beacon.cluster.is_none() {
            let (settings, mailbox) = (self.settings.clone(), self.scope.mailbox.clone());
            return self.finish_with(async move {
                let propose = |cluster| mailbox.tell(Propose(cluster));
                founding::join(&own, &settings, &replica, &beacon, propose).await?;
                Err(Waiting::Joining)
            });
        }
        let edited = self.edit_ledger(&beacon);
        let is_edited = edited.as_ref().ok() != own.view.ledger().as_deref();
        self.finish_with(async move {
            let ledger = edited?;
            if is_edited {
                drop(own.publish(&ledger).await)
            } else {
                push(&own, &ledger).await
            }
            ledger.why_retired(beacon.brick).map_or(Ok(()), |why| Err(Waiting::Retired(why)))
        });
    }
}

impl Handler<Propose> for Membership {
    type Result = ();

    fn handle(&mut self, Propose(cluster): Propose, _: &mut Context<Self>) {
        self.admission.update(|admission| admission.proposal = cluster);
    }
}

/// Shows the trouble, if there is any, and then tries again sooner.
impl Handler<Reviewed> for Membership {
    type Result = ();

    fn handle(&mut self, Reviewed(outcome): Reviewed, _: &mut Context<Self>) {
        self.admission
            .update(|admission| admission.is_refused |= matches!(outcome, Err(Waiting::Copy(_))));
        let trouble = outcome.err().map(|why| why.to_string());
        let earlier = self
            .admission
            .update(|admission| std::mem::replace(&mut admission.trouble, trouble.clone()));
        if earlier != trouble {
            (self.pause, self.unreported_since) = (FIRST_PAUSE, Some(Instant::now()));
        } else if let Some(why) = &trouble
            && self.unreported_since.take_if(|since| since.elapsed() > REPORT_AFTER).is_some()
        {
            tracing::warn!(node = %self.own.name, "{why}");
        }
        let pause = if trouble.is_some() { self.pause } else { self.own.beacon_period };
        self.reviews.again_after(&self.scope, pause);
        self.pause = LAST_PAUSE.min(self.pause * 2);
    }
}

/// Stores `ledger` on the node's own brick, and on one other that lacks it.
async fn push(own: &OwnBrick, ledger: &Ledger) {
    let _ = own.save_ledger().await;
    let behind = own.view.bricks_with_another_ledger();
    if !behind.is_empty() {
        // Not awaited: its disk may be stalled.
        behind[own.view.host.random(..behind.len() as u64) as usize]
            .tell(Upkeep::Merge(ledger.clone()));
    }
}
