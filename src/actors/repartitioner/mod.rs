//! The repartitioner actor: writes an operator's [`wishes`] into the ledger, and has the node's own
//! brick take on the seats that the ledger gives it, by a [`handoff`] or a [`rebuild`].
//!
//! Every move is driven by its taker's node, so none needs a leader or outlives its two ends. The
//! actor remembers nothing that matters: after any crash, the ledger and the brick say what is left.

mod blocked;
mod copy;
mod damage;
mod handoff;
mod messages;
mod mover;
mod newcomer;
mod progress;
mod rebuild;
mod sweep;
mod tools;
mod wishes;

use std::time::Duration;

use actix::{Context, Handler};
use tokio::time::Instant;

use self::blocked::Blocked;
pub use self::messages::{AcceptDataLoss, Wish};
use self::messages::{Bookmark, Copied, RebuildAdvanced, SeatsDue, Step, Stepped, Swept};
pub use self::progress::Progress;
use self::tools::{Survivors, Tools};
pub use self::wishes::Grower;
use super::beacon::unfilled;
use super::events::Events;
use super::replica::{Gauges, OwnBrick};
use super::supervision::{
    Mailbox, Published, Publisher, Recurring, Scope, Supervisor, Tick, supervised,
};
use crate::config::RepairConfig;
use crate::protocol::Refusal;

/// Looking for leftovers takes at most one part in this many of the time.
const SEARCH_DIVISOR: u32 = 20;

pub struct Repartitioner {
    scope: Scope<Repartitioner>,
    tools: Tools,
    grower: Option<Grower>,
    progress: Publisher<Progress>,
    steps: Recurring<Step>,
    bookmark: Option<Bookmark>,
    /// What is left to rebuild from, if an operator has said that it must do.
    survivors: Option<Survivors>,
    /// For a brick that holds nothing, when its turn came to choose the one to split.
    turn_since: Option<Instant>,
    next_sweep: Instant,
}

supervised!(
    Repartitioner,
    "repartitioner",
    [Wish, AcceptDataLoss, Step, SeatsDue, Copied, RebuildAdvanced, Swept, Stepped]
);

impl Repartitioner {
    pub fn start(
        supervisor: &Supervisor,
        own: OwnBrick,
        settings: RepairConfig,
        events: Events,
        gauges: Published<Gauges>,
        grower: Option<Grower>,
    ) -> (Mailbox<Repartitioner>, Published<Progress>) {
        let progress = Publisher::<Progress>::default();
        let published = progress.reader();
        let mailbox = supervisor.start(move |scope: Scope<Repartitioner>| Repartitioner {
            tools: Tools {
                own: own.clone(),
                settings: settings.clone(),
                events: events.clone(),
                gauges: gauges.clone(),
                actor: scope.mailbox.clone(),
            },
            grower: grower.clone(),
            progress: progress.clone(),
            steps: Recurring::new(&scope, Duration::ZERO, Step),
            bookmark: None,
            survivors: None,
            turn_since: None,
            next_sweep: Instant::now(),
            scope,
        });
        (mailbox, published)
    }

    /// Starts whatever the ledger has in store for the brick. Says whether there is anything.
    fn begin_step(&mut self) -> Result<bool, Blocked> {
        let (_, beacon) = self.tools.own.replica()?;
        let (me, tools) = (beacon.brick, self.tools.clone());
        let Some(ledger) =
            tools.own.view.ledger().filter(|ledger| ledger.members.contains_key(&me))
        else {
            return Ok(false);
        };
        let digest = beacon.cluster.map(|(_, digest)| digest);
        let may_sweep = self.progress.read(|progress| progress.swept_by) != digest
            && Instant::now() >= self.next_sweep;
        let has_seats_due = ledger.moves().any(|(.., successor)| successor == me)
            || !unfilled(&ledger, &beacon).is_empty();
        if has_seats_due || beacon.sealed.is_some() {
            let (bookmark, survivors) = (self.bookmark, self.survivors.clone());
            self.run(async move {
                let taken = mover::take_on(&tools, bookmark, survivors.as_ref()).await;
                if taken.is_err() && beacon.full && may_sweep {
                    sweep::sweep(&tools, &ledger).await?;
                }
                taken.map(|()| true)
            });
        } else if ledger.is_newcomer(me) {
            self.progress.update(|progress| progress.note(0.0, false));
            let planned = newcomer::plan(&tools, me, &ledger, &mut self.turn_since)?;
            self.run(async move { Ok(tools.own.publish(&planned).await.map(|()| true)?) });
        } else {
            self.note_all_taken();
            if !may_sweep {
                return Ok(false);
            }
            self.run(async move { sweep::sweep(&tools, &ledger).await });
        }
        Ok(true)
    }

    fn run(&mut self, step: impl Future<Output = Result<bool, Blocked>> + 'static) {
        let mailbox = self.scope.mailbox.clone();
        self.steps.start(&self.scope, async move { mailbox.tell(Stepped(step.await)) });
    }

    fn note_all_taken(&mut self) {
        (self.survivors, self.bookmark) = (None, None);
        if let Some((activity, took)) = self.progress.update(Progress::finish) {
            let size = bytesize::ByteSize(activity.copied_bytes);
            let kind = if activity.rebuilding { "rebuilt" } else { "moved" };
            self.tools.record(kind, format!("it copied {size} in {:.1} s", took.as_secs_f64()));
        }
    }
}

/// Removes, replaces, adds, rebalances or resizes, by an edit of the ledger. The takers' nodes do the rest.
impl Handler<Wish> for Repartitioner {
    type Result = ();

    fn handle(&mut self, Wish(wish, reply): Wish, _: &mut Context<Self>) {
        let (tools, grower) = (self.tools.clone(), self.grower.clone());
        self.scope.reply_with(reply, async move { wishes::grant(&tools, grower, wish).await });
    }
}

/// The operator's consent holds for the rebuild that is held up just now, and for no later one.
impl Handler<AcceptDataLoss> for Repartitioner {
    type Result = ();

    fn handle(&mut self, AcceptDataLoss(reply): AcceptDataLoss, _: &mut Context<Self>) {
        if !self.progress.read(Progress::is_rebuilding) {
            return reply.refuse(Refusal::NotNow("it has nothing to rebuild".into()));
        } else if let Some(cause) =
            self.progress.read(|progress| progress.blocked().map(Blocked::cause))
        {
            self.survivors = Some(Survivors::now(&self.tools.own.view));
            self.tools
                .record("loss", format!("an operator accepts that writes may be lost: {cause}"));
        }
        reply.done(Ok(()));
    }
}

impl Handler<Tick> for Repartitioner {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        self.steps.remind(&self.scope);
    }
}

/// One step takes on one seat or piece, plans a split, or deletes what the brick has given away.
impl Handler<Step> for Repartitioner {
    type Result = ();

    fn handle(&mut self, _: Step, ctx: &mut Context<Self>) {
        if self.steps.is_due() {
            match self.begin_step() {
                Ok(true) => {}
                outcome => self.handle(Stepped(outcome), ctx),
            }
        }
    }
}

impl Handler<SeatsDue> for Repartitioner {
    type Result = ();

    fn handle(&mut self, SeatsDue { share, rebuilding }: SeatsDue, _: &mut Context<Self>) {
        if self.progress.update(|progress| progress.note(share, rebuilding)) && rebuilding {
            self.tools
                .record("rebuild", format!("it must refill {:.0}% of the keys", 100.0 * share));
        }
    }
}

impl Handler<Copied> for Repartitioner {
    type Result = ();

    fn handle(&mut self, Copied { bytes }: Copied, _: &mut Context<Self>) {
        self.progress.update(|progress| progress.count(bytes));
    }
}

/// A rebuild that is interrupted goes on from here.
impl Handler<RebuildAdvanced> for Repartitioner {
    type Result = ();

    fn handle(&mut self, RebuildAdvanced(bookmark): RebuildAdvanced, _: &mut Context<Self>) {
        self.progress.update(|progress| progress.advance(bookmark.share_done()));
        self.bookmark = Some(bookmark);
    }
}

impl Handler<Swept> for Repartitioner {
    type Result = ();

    fn handle(&mut self, Swept { clean_by, searched }: Swept, _: &mut Context<Self>) {
        self.progress.update(|progress| progress.swept_by = clean_by);
        self.next_sweep =
            Instant::now() + (searched * SEARCH_DIVISOR).min(self.tools.settings.interval);
    }
}

/// Shows what holds the brick up, if anything does, and plans the next step.
impl Handler<Stepped> for Repartitioner {
    type Result = ();

    fn handle(&mut self, Stepped(outcome): Stepped, _: &mut Context<Self>) {
        let own = &self.tools.own;
        let pause = match &outcome {
            Ok(true) => Duration::from_millis(1),
            Ok(false) => own.beacon_period / 2,
            // Takers that keep each other from a permit must fall out of step.
            Err(_) => own.beacon_period * own.view.host.random(5..50) as u32 / 100,
        };
        self.progress.update(|progress| progress.wait(outcome.err()));
        self.steps.again_after(&self.scope, pause);
    }
}
