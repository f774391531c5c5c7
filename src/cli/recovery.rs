//! `restart`, `resume`, `fault` and `events`.

use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};

use super::terminal::{printable, table, time};
use super::{Exit, Failure, Target, json, print};
use crate::actors::node::ORDER_TIMEOUT;
use crate::protocol::actors::{ActorFault, Mishap};
use crate::protocol::recovery::{Event, Fault, Order, Recovery};
use crate::protocol::{Refusal, Reply, Request};

const RETRY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(3600);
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
    /// Ends all of its faults, or those of --actor
    Clear,
    /// --actor loses each --message
    Drop,
    /// --actor gets each --message late, --by so long
    Delay,
    /// --actor gets each --message twice
    Duplicate,
    /// --actor stops
    Stop,
    /// --actor panics
    Panic,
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
    /// Strike this actor of the brick's node instead; `dstore status --actors` lists them
    #[arg(long, value_name = "ACTOR", conflicts_with = "factor")]
    actor: Option<String>,
    /// With `drop`, `delay` or `duplicate`: the type of message, such as Tick
    #[arg(long, value_name = "TYPE", requires = "actor")]
    message: Option<String>,
    /// With `delay`: how long
    #[arg(long, value_name = "TIME", requires = "message", value_parser = humantime::parse_duration)]
    by: Option<Duration>,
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

/// Flags that do not go together.
#[derive(Debug, thiserror::Error)]
enum Misuse {
    #[error("--factor goes only with `slow`")]
    Factor,
    #[error("that fault is for an actor; name one with --actor")]
    NoActor,
    #[error("that fault is for a brick; leave out --actor")]
    NotForActor,
    #[error("`drop`, `delay` and `duplicate` need --message, and no other fault takes it")]
    Message,
    #[error("`delay` needs --by, of up to an hour, and no other fault takes it")]
    By,
}

impl FaultArgs {
    fn for_brick(&self) -> Result<Fault, Misuse> {
        Ok(match self.fault {
            FaultKind::Slow => Fault::Slow { factor: self.factor },
            _ if self.factor.is_some() => return Err(Misuse::Factor),
            FaultKind::Kill => Fault::Kill,
            FaultKind::Freeze => Fault::Freeze,
            FaultKind::StallDisk => Fault::StallDisk,
            FaultKind::Clear => Fault::Clear,
            _ => return Err(Misuse::NoActor),
        })
    }

    fn for_actor(&self) -> Result<ActorFault, Misuse> {
        let mishap = match (self.fault, self.by) {
            (FaultKind::Delay, Some(by)) if by <= MAX_DELAY => {
                Some(Mishap::Delay { ms: by.as_millis() as u32 })
            }
            (FaultKind::Delay, _) | (_, Some(_)) => return Err(Misuse::By),
            (FaultKind::Drop, _) => Some(Mishap::Drop),
            (FaultKind::Duplicate, _) => Some(Mishap::Duplicate),
            _ => None,
        };
        match (mishap, self.message.clone(), self.fault) {
            (Some(mishap), Some(name), _) => Ok(ActorFault::Message { name, mishap }),
            (Some(_), ..) | (_, Some(_), _) => Err(Misuse::Message),
            (.., FaultKind::Stop) => Ok(ActorFault::Stop),
            (.., FaultKind::Panic) => Ok(ActorFault::Panic),
            (.., FaultKind::Clear) => Ok(ActorFault::Clear),
            _ => Err(Misuse::NotForActor),
        }
    }
}

pub async fn fault(args: FaultArgs) -> Result<(), Failure> {
    let planned = match args.actor.clone() {
        None => args.for_brick().map(|fault| (fault.to_string(), Order::Inject(fault))),
        Some(actor) => args.for_actor().map(|fault| {
            (format!("its {actor} actor: {fault}"), Order::InjectIntoActor { actor, fault })
        }),
    };
    let (account, order) = planned.map_err(|why| Failure(Exit::Usage, why.to_string()))?;
    give(&args.target, "inject a fault into", &args.name, order, BRIEF_WAIT).await?;
    print(
        printable(&format!("{}: {account}", args.name))
            + "
",
    )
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
