//! `status`.

use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};

use super::table::{printable, table};
use super::{Exit, Failure, Target, json, print};
use crate::{BrickState, BrickStatus, Status};

/// `--json` has the rest of a brick's holdings.
const MAX_LISTED: usize = 4;

const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, ValueEnum)]
enum Condition {
    /// Every key can be read and written
    Available,
    /// Every copy of every key is online, and nothing is moving
    Healthy,
}

#[derive(Args)]
pub struct StatusArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Exit with 1 unless the cluster is so
    #[arg(long, value_name = "CONDITION")]
    check: Option<Condition>,
    /// Give the check this long to come true
    #[arg(long, requires = "check", value_parser = humantime::parse_duration, value_name = "TIME")]
    wait: Option<Duration>,
    #[command(flatten)]
    target: Target,
}

pub async fn status(args: StatusArgs) -> Result<(), Failure> {
    let unmet = |status: &Status| match args.check {
        Some(Condition::Available) if !status.available => Some("available"),
        Some(Condition::Healthy) if !status.healthy => Some("healthy"),
        _ => None,
    };
    let started = Instant::now();
    let status = loop {
        let fetched = args.target.status().await.map(|(_, status)| status);
        let may_improve = match &fetched {
            Ok(status) => unmet(status).is_some(),
            Err(Failure(exit, _)) => matches!(exit, Exit::Unavailable),
        };
        if !may_improve || started.elapsed() >= args.wait.unwrap_or_default() {
            break fetched?;
        }
        tokio::time::sleep(POLL).await;
    };
    print(if args.json { json(&status) } else { render(&status) })?;
    unmet(&status)
        .map_or(Ok(()), |word| Err(Failure(Exit::Negative, format!("the cluster is not {word}"))))
}

fn render(status: &Status) -> String {
    let verdict = match (status.healthy, status.available, &status.cluster) {
        (true, ..) => "healthy: every copy of every key is online",
        (_, true, _) if is_only_moving(status) => {
            "moving: every key is served, and some are changing bricks"
        }
        (_, true, _) => "degraded: every key is served, but some copies are not online",
        (_, _, Some(_)) => "unavailable: some keys have too few copies online",
        (_, _, None) => "waiting: the cluster has not been founded yet",
    };
    let header =
        ["NAME", "STATE", "PID", "RESTARTS", "KEYS", "BEHIND", "SAFE TO STOP", "SHARE", "HOLDINGS"]
            .map(String::from);
    let rows: Vec<_> = [header].into_iter().chain(status.bricks.iter().map(row)).collect();
    let notes = status.bricks.iter().filter_map(note).chain(status.notes.iter().cloned());
    let notes: String = notes.map(|note| printable(&note) + "\n").collect();
    format!("{verdict}\n\n{}{}{notes}", table(&rows), if notes.is_empty() { "" } else { "\n" })
}

fn is_only_moving(status: &Status) -> bool {
    let is_well = |brick: &BrickStatus| {
        matches!(brick.state, BrickState::Online | BrickState::Offline | BrickState::Joining)
    };
    status.bricks.iter().all(is_well)
        && (status.moving > 0.0
            || status.bricks.iter().any(|brick| brick.state == BrickState::Joining))
}

/// What is wrong with a brick, or how far it is with a copy.
pub fn note(brick: &BrickStatus) -> Option<String> {
    let progress = brick.activity.as_ref().map(|activity| {
        let verb = if activity.rebuilding { "rebuilding" } else { "taking over keys" };
        format!(
            "{verb}, {:.0}% done, {} copied",
            100.0 * activity.progress,
            bytesize::ByteSize(activity.copied_bytes)
        )
    });
    Some(format!("{}: {}", brick.name, brick.detail.clone().or(progress)?))
}

fn row(brick: &BrickStatus) -> [String; 9] {
    let mut holdings: Vec<_> = brick
        .holdings
        .iter()
        .map(|holding| format!("*{}/{}", holding.rgid, holding.slot))
        .collect();
    if holdings.len() > MAX_LISTED {
        holdings[MAX_LISTED - 1] = format!("and {} more", holdings.len() - MAX_LISTED + 1);
        holdings.truncate(MAX_LISTED);
    }
    [
        brick.name.clone(),
        brick.state.to_string(),
        brick.pid.map_or_else(|| "-".into(), |pid| pid.to_string()),
        brick.restarts.to_string(),
        brick.keys.to_string(),
        brick.behind.map_or_else(|| "-".into(), |keys| keys.to_string()),
        if brick.safe_to_stop { "yes" } else { "no" }.into(),
        format!("{:.0}%", 100.0 * brick.share),
        holdings.join(" "),
    ]
}
