//! Clients that the gateway has dropped. It often cannot tell them why, so it tells the operator.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// For each cause, so many incidents are reported in a period. The rest are only counted.
const REPORTS_PER_PERIOD: usize = 5;
const PERIOD: Duration = Duration::from_secs(10);
/// Older incidents are forgotten if nobody takes them.
const MAX_KEPT: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    MaxOutput,
    MaxBuffered,
    MaxClients,
    LoginTime,
    LoginCommands,
    Protocol,
    SubscriberOutput,
    Backlog,
    MissedMessage,
}

impl Cause {
    const ALL: [Cause; 9] = [
        Cause::MaxOutput,
        Cause::MaxBuffered,
        Cause::MaxClients,
        Cause::LoginTime,
        Cause::LoginCommands,
        Cause::Protocol,
        Cause::SubscriberOutput,
        Cause::Backlog,
        Cause::MissedMessage,
    ];

    /// The name of the limit in metrics, and what the client did.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Cause::MaxOutput => (
                "max_output",
                "it left limits.max_output of replies unread; let it read while it sends, or raise the limit",
            ),
            Cause::MaxBuffered => (
                "max_buffered",
                "it stalled while others needed its part of limits.max_buffered; let it read and send promptly, or raise the limit",
            ),
            Cause::MaxClients => ("max_clients", "the node is at limits.max_clients"),
            Cause::LoginTime => ("login_time", "it did not log in within limits.login_time"),
            Cause::LoginCommands => {
                ("login_commands", "it sent too many commands without logging in")
            }
            Cause::Protocol => (
                "protocol",
                "it sent what is not the Redis protocol, or is over the limits of that protocol",
            ),
            Cause::SubscriberOutput => (
                "max_subscriber_output",
                "it left limits.max_subscriber_output of messages unread; let it read faster, or raise the limit",
            ),
            Cause::Backlog => (
                "subscriber_backlog",
                "all subscribers left a quarter of limits.max_buffered unread, and it the most; let it read faster, or raise the limit",
            ),
            Cause::MissedMessage => (
                "missed_message",
                "it may have missed a message, since this node lost touch with one that was publishing",
            ),
        }
    }
}

/// One client that was dropped.
#[derive(Clone, Debug)]
pub struct Incident {
    pub cause: Cause,
    /// As in `CLIENT LIST`.
    pub id: u64,
    pub peer: Option<SocketAddr>,
    /// From `CLIENT SETNAME`, which allows only printable text.
    pub name: String,
}

impl fmt::Display for Incident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "dropped Redis client {}", self.id)?;
        if !self.name.is_empty() {
            write!(f, " ({})", self.name)?;
        }
        if let Some(peer) = self.peer {
            write!(f, " at {peer}")?;
        }
        write!(f, ": {}", self.cause.words().1)
    }
}

#[derive(Default)]
pub struct Incidents(Mutex<Record>);

#[derive(Default)]
struct Record {
    kept: VecDeque<Incident>,
    tallies: [Tally; Cause::ALL.len()],
}

#[derive(Default)]
struct Tally {
    total: usize,
    period_end: Option<Instant>,
    in_period: usize,
}

impl Incidents {
    pub fn report(&self, incident: Incident) {
        let (mut record, now) = (self.0.lock(), Instant::now());
        let tally = &mut record.tallies[incident.cause as usize];
        if tally.period_end.is_none_or(|end| end <= now) {
            (tally.period_end, tally.in_period) = (Some(now + PERIOD), 0);
        }
        (tally.total, tally.in_period) = (tally.total + 1, tally.in_period + 1);
        if tally.in_period <= REPORTS_PER_PERIOD {
            if record.kept.len() == MAX_KEPT {
                record.kept.pop_front();
            }
            record.kept.push_back(incident);
        }
    }

    pub fn take(&self) -> Vec<Incident> {
        self.0.lock().kept.drain(..).collect()
    }

    /// How many clients each limit has cost, of the limits that have cost any.
    pub fn totals(&self) -> Vec<(&'static str, usize)> {
        let record = self.0.lock();
        let totals =
            Cause::ALL.map(|cause| (cause.words().0, record.tallies[cause as usize].total));
        totals.into_iter().filter(|&(_, total)| total > 0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_flood_is_counted_in_full_but_neither_fills_memory_nor_hides_another_cause() {
        let incidents = Incidents::default();
        let report =
            |cause| incidents.report(Incident { cause, id: 7, peer: None, name: "app".into() });
        (0..1000).for_each(|_| report(Cause::MaxClients));
        report(Cause::MaxOutput);
        let taken = incidents.take();
        assert_eq!(taken.len(), REPORTS_PER_PERIOD + 1);
        let last = taken[REPORTS_PER_PERIOD].to_string();
        assert!(
            last.starts_with("dropped Redis client 7 (app): it left limits.max_output"),
            "{last}"
        );
        assert_eq!(incidents.totals(), [("max_output", 1), ("max_clients", 1000)]);
        for _ in 0..2 * MAX_KEPT {
            tokio::time::advance(PERIOD).await;
            report(Cause::MaxClients);
        }
        assert_eq!([incidents.take().len(), incidents.take().len()], [MAX_KEPT, 0]);
    }
}
