//! `restart`, `resume`, `fault` and `events`.

use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};

use super::terminal::{table, time};
use super::{Exit, Failure, Target, json, print};
use crate::actors::node::ORDER_TIMEOUT;
use crate::protocol::recovery::{Event, Fault, Order, Recovery};
use crate::protocol::{Refusal, Reply, Request};

const RETRY: Duration = Duration::from_millis(100);
const BRIEF_WAIT: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct RestartArgs {
    /// The brick
    #[arg(required_unless_present = "rolling", conflicts_with = "rolling")]
    name: Option<String>,
    /// Restart every brick, one after the other
    #[arg(long)]
    rolling: bool,
    /// Take no permit, even if keys are then unavailable for a moment
    #[arg(long)]
    force: bool,
    /// How long to wait for each permit
    #[arg(long, default_value = "15s", value_parser = humantime::parse_duration, value_name = "TIME")]
    wait: Duration,
    /// Print a line of JSON for each brick
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct ResumeArgs {
    /// The brick
    name: String,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum FaultKind {
    /// As by kill -9
    Kill,
    /// It stops answering
    Freeze,
    /// It wastes processor time on each request, more with every second
    Slow,
    /// Its disk stops, while its beacons go on
    StallDisk,
    /// Ends all of its faults
    Clear,
}

#[derive(Args)]
pub struct FaultArgs {
    /// The brick
    name: String,
    /// What happens to it, until that is cleared or it reboots
    fault: FaultKind,
    /// With `slow`: its work takes a steady N times as long instead
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..=1000))]
    factor: Option<u32>,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct EventsArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

/// Gives an order, and repeats it for `wait` while the answer is "not now".
pub async fn give(
    target: &Target,
    verb: &str,
    brick: &str,
    order: Order,
    wait: Duration,
) -> Result<(), Failure> {
    let (node, _) = target.status().await?;
    let (started, relayed) = (Instant::now(), false);
    let request =
        Request::Recovery(Box::new(Recovery::Order { brick: brick.into(), order, relayed }));
    let fail = |exit, why: &dyn std::fmt::Display| {
        Err(Failure(exit, format!("cannot {verb} {brick}: {why}")))
    };
    loop {
        match target.ask(node, request.clone(), ORDER_TIMEOUT + BRIEF_WAIT).await? {
            Reply::Done => return Ok(()),
            Reply::Refused(Refusal::NotNow(_)) if started.elapsed() < wait => {
                tokio::time::sleep(RETRY).await
            }
            Reply::Refused(Refusal::NotNow(why)) => {
                return fail(Exit::Unavailable, &format!("{why}; see `dstore status`"));
            }
            Reply::Refused(refusal) => return fail(Exit::Usage, &refusal),
            _ => return fail(Exit::Unknown, &"the answer makes no sense"),
        }
    }
}

pub async fn restart(args: RestartArgs) -> Result<(), Failure> {
    let names = match args.name {
        Some(name) => vec![name],
        None => args.target.status().await?.1.bricks.into_iter().map(|brick| brick.name).collect(),
    };
    for (index, name) in names.iter().enumerate() {
        let started = Instant::now();
        give(&args.target, "restart", name, Order::Restart { force: args.force }, args.wait)
            .await
            .map_err(|Failure(exit, why)| {
                let way_out = matches!(exit, Exit::Unavailable) && !args.force;
                Failure(
                    exit,
                    if way_out { why + ", or do without a permit with --force" } else { why },
                )
            })?;
        let progress =
            if args.rolling { format!("[{}/{}] ", index + 1, names.len()) } else { String::new() };
        let took_ms = started.elapsed().as_millis() as u64;
        print(match args.json {
            true => format!("{}\n", serde_json::json!({"brick": name, "took_ms": took_ms})),
            false => format!(
                "{progress}{} restarted and serves again ({took_ms} ms)\n",
                name.escape_debug()
            ),
        })?;
    }
    Ok(())
}

pub async fn resume(args: ResumeArgs) -> Result<(), Failure> {
    give(&args.target, "resume", &args.name, Order::Resume, BRIEF_WAIT).await?;
    print(format!("{} is out of quarantine\n", args.name))
}

pub async fn fault(args: FaultArgs) -> Result<(), Failure> {
    let fault = match args.fault {
        FaultKind::Slow => Fault::Slow { factor: args.factor },
        _ if args.factor.is_some() => {
            return Err(Failure(Exit::Usage, "--factor goes only with `slow`".into()));
        }
        FaultKind::Kill => Fault::Kill,
        FaultKind::Freeze => Fault::Freeze,
        FaultKind::StallDisk => Fault::StallDisk,
        FaultKind::Clear => Fault::Clear,
    };
    give(&args.target, "inject a fault into", &args.name, Order::Inject(fault), BRIEF_WAIT).await?;
    print(format!("{}: {fault}\n", args.name))
}

pub async fn events(args: EventsArgs) -> Result<(), Failure> {
    let (node, _) = args.target.status().await?;
    let request = Request::Recovery(Box::new(Recovery::Events { all: true }));
    let Reply::Events(events) = args.target.ask(node, request, BRIEF_WAIT).await? else {
        return Err(Failure(
            Exit::Unavailable,
            format!("{node} cannot list events just now; try again"),
        ));
    };
    if args.json {
        return print(json(&events));
    } else if events.is_empty() {
        return print("no events\n");
    }
    let header = ["TIME", "BRICK", "EVENT", "BY", "DETAIL"].map(String::from);
    print(table(&[header].into_iter().chain(events.into_iter().map(row)).collect::<Vec<_>>()))
}

fn row(event: Event) -> [String; 5] {
    [time(event.time_ms), event.brick, event.kind, event.node, event.detail]
}
