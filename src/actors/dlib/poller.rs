//! Asks for a beacon once in each period, and notices when two in a row are missed.
//!
//! Beacons are asked for rather than broadcast. That tests the link both ways, and the round trip
//! bounds the error of the clock reading that a beacon carries.

use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep_until};

use crate::bridge::Link;
use crate::protocol::{LatencyBeacon, Reply, Request};

const MISSES: u32 = 2;

pub enum Heard {
    Beacon {
        asked: Instant,
        reply: Reply,
    },
    Silence,
    /// The link went up or down.
    LinkChanged,
}

pub struct Poller<'a> {
    link: &'a Link,
    /// Bounded by the link, which gives up on a silent peer and on unanswered requests.
    polls: FuturesUnordered<LocalBoxFuture<'static, (Instant, Option<Reply>)>>,
    next_poll: Instant,
    /// Polls are counted rather than time measured, so a pause of our own accuses nobody.
    unanswered: u32,
}

impl<'a> Poller<'a> {
    pub fn new(link: &'a Link) -> Self {
        Poller { link, polls: FuturesUnordered::new(), next_poll: Instant::now(), unanswered: 0 }
    }

    pub async fn next(&mut self, period: Duration, latency: impl Fn() -> LatencyBeacon) -> Heard {
        loop {
            tokio::select! {
                biased;
                Some((asked, reply)) = self.polls.next() => {
                    if let Some(reply) = reply {
                        self.unanswered = 0;
                        return Heard::Beacon { asked, reply };
                    }
                }
                () = self.link.changed() => {
                    if self.link.health().is_ok() {
                        self.next_poll = Instant::now();
                    }
                    return Heard::LinkChanged;
                }
                () = sleep_until(self.next_poll) => {
                    let asked = Instant::now();
                    self.next_poll = asked + period;
                    if let Ok(pending) = self.link.call(Request::Beacon(latency())) {
                        self.polls.push(Box::pin(async move { (asked, pending.await.ok()) }));
                    }
                    self.unanswered = self.unanswered.saturating_add(1);
                    if self.unanswered > MISSES {
                        return Heard::Silence;
                    }
                }
            }
        }
    }
}
