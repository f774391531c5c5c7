//! `import --follow`.

use std::io::IsTerminal;
use std::time::Duration;

use bytesize::ByteSize;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::report::{failure, render};
use super::terminal::{counted, printable};
use super::{Exit, Failure, print, print_while_read};
use crate::os::StopSignals;
use crate::transfer::follow::{Follower, Gauge, Lag, Phase, Shared};

const SHOW_EVERY: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);
/// At the end, it waits this long for a link that is down.
const LAST_WAIT: Duration = Duration::from_secs(5);
const NOT_IN_STEP: &str = "it was stopped before the cluster had all of Redis's writes; \
    run it again with --replace";

/// Ctrl-C ends it once the cluster has all that Redis has by then, and a second one at once.
pub async fn follow(follower: Follower<'_>, doing: &str, json: bool) -> Result<(), Failure> {
    let mut signals = StopSignals::new().map_err(Failure::usage)?;
    let (shared, mut gauge) = (follower.shared, follower.gauge());
    let watch = async {
        tokio::select! {
            () = signals.received() => {}
            Err(failure) = show(&mut gauge, shared, json) => return Err(failure),
        }
        tokio::select! {
            () = signals.received() => Ok(false),
            is_in_step = catch_up(&mut gauge, shared) => Ok(is_in_step),
        }
    };
    let is_in_step = tokio::select! {
        Err(stop) = follower.run() => {
            let has_written = matches!(shared.phase.get(), Phase::Loading(..) | Phase::Following);
            let Failure(exit, why) = failure(doing, None, stop);
            return Err(Failure(if has_written { Exit::Unknown } else { exit }, why));
        }
        watched = watch => watched?,
    };
    let (report, writes) = (shared.report.take(), shared.writes.get());
    print(if json {
        json!({"state": "ended", "in_step": is_in_step, "writes": writes, "snapshot": report})
            .to_string()
            + "\n"
    } else {
        let later = counted(writes, "later write", "later writes");
        format!("{}{}applied {later}\n", line_start(), render("imported", &report))
    })?;
    if is_in_step { Ok(()) } else { Err(Failure(Exit::Unknown, NOT_IN_STEP.into())) }
}

async fn catch_up(gauge: &mut Gauge<'_>, shared: &Shared) -> bool {
    let (mut goal, mut linked_at) = (gauge.lag().await.map(|lag| lag.offset), Instant::now());
    while shared.phase.get() == Phase::Following && linked_at.elapsed() < LAST_WAIT {
        let is_linked = shared.outage.borrow().is_none();
        match goal {
            Some(goal) if shared.settled.get() >= goal => return true,
            None if !is_linked && shared.is_drained() => {
                let why = "Redis did not answer at the end; the cluster has all that it had sent";
                shared.report.borrow_mut().warnings.push(why.into());
                return true;
            }
            None if is_linked => goal = gauge.lag().await.map(|lag| lag.offset),
            _ => {}
        }
        linked_at = if is_linked { Instant::now() } else { linked_at };
        sleep(POLL).await;
    }
    false
}

/// On a terminal, each line takes the place of the last.
fn line_start() -> &'static str {
    if std::io::stdout().is_terminal() { "\r\x1b[K" } else { "" }
}

/// A fresh line each second, so that a script that has stopped the writes can wait for the next.
async fn show(gauge: &mut Gauge<'_>, shared: &Shared, json: bool) -> Result<(), Failure> {
    let mut has_shown_snapshot = false;
    loop {
        sleep(SHOW_EVERY).await;
        let (lag, phase) = (gauge.lag().await, shared.phase.get());
        let outage = shared.outage.borrow().clone();
        let (state, line) = describe(phase, lag, outage.as_deref());
        let mut text = String::from(if json { "" } else { line_start() });
        let is_following = phase == Phase::Following;
        if !std::mem::replace(&mut has_shown_snapshot, is_following) && is_following && !json {
            text += &render("loaded", &shared.report.borrow());
        }
        text += &match json {
            true => json!({
                "state": state, "lag_bytes": lag.map(|lag| lag.bytes), "writes": shared.writes.get(),
                "keys_in_doubt": lag.map(|lag| lag.keys_in_doubt), "outage": outage,
            })
            .to_string(),
            false => printable(&line),
        };
        print_while_read(if json || line_start().is_empty() { text + "\n" } else { text })?;
    }
}

fn describe(phase: Phase, lag: Option<Lag>, outage: Option<&str>) -> (&'static str, String) {
    match (phase, lag, outage) {
        (Phase::Loading(done, keys), ..) => {
            ("loading", format!("loading the snapshot: {:.0}%, {keys} keys", 100.0 * done))
        }
        (.., Some(why)) => {
            ("disconnected", format!("the link to Redis is down ({why}); trying again"))
        }
        (Phase::Attaching, ..) => ("attaching", "waiting for Redis to make a snapshot".into()),
        (Phase::Receiving(bytes), ..) => {
            ("loading", format!("receiving the snapshot: {}", ByteSize(bytes)))
        }
        (_, None, _) => ("behind", "lag unknown: Redis does not answer INFO".into()),
        (_, Some(Lag { bytes: 0, keys_in_doubt: 0, .. }), _) => {
            ("in_step", "lag 0: the cluster has every write".into())
        }
        (_, Some(Lag { bytes, keys_in_doubt: 0, .. }), _) => {
            ("behind", format!("lag {}", ByteSize(bytes)))
        }
        (_, Some(Lag { bytes, keys_in_doubt, .. }), _) => {
            let keys = counted(keys_in_doubt as u64, "key", "keys");
            ("behind", format!("behind by {keys} to read again, and {} of writes", ByteSize(bytes)))
        }
    }
}
