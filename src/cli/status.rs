//! `status`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};

use super::terminal::{fitting_table, printable, table};
use super::{Exit, Failure, Target, json, print, print_while_read};
use crate::{Backup, BackupStatus, BrickStatus, Status};

/// `--json` has the rest of a brick's holdings.
const MAX_LISTED: usize = 4;

const WATCH_EVERY: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, ValueEnum)]
enum Condition {
    /// Every key can be read and written
    Available,
    /// Every copy of every key is online for every node, and nothing is moving
    Healthy,
}

#[derive(Args)]
pub struct StatusArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also list each node's actors, not only those that have failed
    #[arg(long)]
    actors: bool,
    /// Keep showing it until Ctrl-C; with --json, as one line each second
    #[arg(long, conflicts_with = "check")]
    watch: bool,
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
    if args.watch {
        return watch(&args).await;
    }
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
    print(if args.json { json(&status) } else { render(&status, args.actors) })?;
    unmet(&status)
        .map_or(Ok(()), |word| Err(Failure(Exit::Negative, format!("the cluster is not {word}"))))
}

/// Goes on through an outage, until it is interrupted or nobody reads.
async fn watch(args: &StatusArgs) -> Result<(), Failure> {
    loop {
        let fetched = match args.target.status().await {
            Ok((_, status)) => Ok(status),
            Err(Failure(Exit::Unavailable, why)) => Err(why),
            Err(failure) => return Err(failure),
        };
        let before = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
        let text = match (fetched, args.json) {
            (Ok(status), true) => serde_json::to_string(&status).unwrap_or_default() + "\n",
            (Err(why), true) => serde_json::json!({"error": why}).to_string() + "\n",
            (Ok(status), false) => format!("{before}{}", render(&status, args.actors)),
            (Err(why), false) => format!("{before}{}\n", printable(&why)),
        };
        if !print_while_read(text)? {
            return Ok(());
        }
        tokio::time::sleep(WATCH_EVERY).await;
    }
}

fn render(status: &Status, all_actors: bool) -> String {
    let header = [
        "NAME",
        "STATE",
        "PID",
        "RESTARTS",
        "KEYS",
        "DATA",
        "BEHIND",
        "SAFE TO STOP",
        "SHARE",
        "HOLDINGS",
    ]
    .map(String::from);
    let rows: Vec<_> = [header].into_iter().chain(status.bricks.iter().map(row)).collect();
    let section = |title: &str, lines: Vec<String>| {
        let lines: String = lines.iter().map(|line| printable(line) + "\n").collect();
        if lines.is_empty() { lines } else { format!("\n{title}{lines}") }
    };
    let unattended = status.bricks.iter().filter(|brick| brick.needs_person.is_none());
    let notes = section(
        "",
        (unattended.filter_map(note).chain(status.bricks.iter().filter_map(lessons)))
            .chain(status.steward.iter().map(|name| format!("{name}: it is the steward")))
            .chain(status.backup.iter().map(backups))
            .collect(),
    );
    let actors = match all_actors {
        true => format!("\n{}", actor_table(status)),
        false => section("", status.bricks.iter().flat_map(actor_notes).collect()),
    };
    let manual_steps = section("Needs a person:\n", status.needs_person.clone());
    format!(
        "{}\n\n{}{notes}{actors}{manual_steps}",
        printable(&status.verdict),
        fitting_table(&rows)
    )
}

fn backups(status: &BackupStatus) -> String {
    let age = humantime::format_duration(Duration::from_secs(status.age_ms / 1000));
    let last = match &status.last {
        Some(Backup { name, node, keys, bytes }) => {
            let size = bytesize::ByteSize(*bytes);
            format!("the last good one is {age} old: {name} by {node}, {keys} keys, {size}")
        }
        None => "there is none yet".into(),
    };
    let running = status.running_on.iter().map(|node| format!("; {node} is taking one"));
    let failure = status.failure.iter().map(|why| format!("; the last attempt failed on {why}"));
    format!("backups: {last}{}", running.chain(failure).collect::<String>())
}

/// What the brick's detector has learnt, if anything.
fn lessons(brick: &BrickStatus) -> Option<String> {
    let thresholds = brick
        .learnt_thresholds
        .iter()
        .map(|(symptom, score)| format!("{symptom} is sick from a score of {score}"));
    let weight = brick
        .weight_factor
        .filter(|&factor| factor < 1.0)
        .map(|factor| format!("{:.0}% of its weight counts", 100.0 * factor));
    let lessons: Vec<_> = thresholds.chain(weight).collect();
    (!lessons.is_empty())
        .then(|| format!("{}: learnt from its reboots: {}", brick.name, lessons.join("; ")))
}

/// A line for each actor of the brick's node that does not run, or has failed before.
fn actor_notes(brick: &BrickStatus) -> impl Iterator<Item = String> {
    brick.actors.iter().filter(|actor| !actor.is_untroubled()).map(|actor| {
        let past = actor
            .last_error
            .as_ref()
            .map(|why| format!("; restarts: {}; last error: {why}", actor.restarts));
        format!(
            "{}: its {} actor is {}{}",
            brick.name,
            actor.name,
            actor.state,
            past.unwrap_or_default()
        )
    })
}

fn actor_table(status: &Status) -> String {
    let mut rows = vec![["NODE", "ACTOR", "STATE", "RESTARTS", "LAST ERROR"].map(String::from)];
    for brick in &status.bricks {
        rows.extend(brick.actors.iter().map(|actor| {
            let error = actor.last_error.clone().unwrap_or_else(|| "-".into());
            [
                brick.name.clone(),
                actor.name.clone(),
                actor.state.to_string(),
                actor.restarts.to_string(),
                error,
            ]
        }));
    }
    table(&rows)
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

fn row(brick: &BrickStatus) -> [String; 10] {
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
        bytesize::ByteSize(brick.bytes).to_string(),
        brick.behind.map_or_else(|| "-".into(), |keys| keys.to_string()),
        if brick.safe_to_stop { "yes" } else { "no" }.into(),
        format!("{:.0}%", 100.0 * brick.share),
        holdings.join(" "),
    ]
}
