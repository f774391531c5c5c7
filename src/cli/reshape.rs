//! `add`, `remove`, `replace`, `rebalance`, `replicas` and `rebuild`. Each states a wish, and then
//! watches the cluster carry it out, which goes on if the command is interrupted.

use std::time::{Duration, Instant};

use clap::Args;

use super::progress::Progress;
use super::recovery::give;
use super::terminal::printable;
use super::{Exit, Failure, Target, json, print};
use crate::protocol::recovery::Order;
use crate::protocol::upkeep::{NewNode, Reshape};
use crate::protocol::{Refusal, Reply, Request};
use crate::{Activity, BrickState, BrickStatus, Status};

const TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);
/// A rebuild that an operator's consent could free is reported once it has been held up for this long.
const HELD_UP: Duration = Duration::from_secs(5);

#[derive(Args)]
struct Watching {
    /// Return at once, and leave the rest to `dstore status`
    #[arg(long)]
    no_wait: bool,
    /// Stop watching once nothing has moved for this long
    #[arg(long = "patience", default_value = "30s", value_parser = humantime::parse_duration, value_name = "TIME")]
    time_limit: Duration,
    /// At the end, print the brick's name and the cluster's status as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct AddArgs {
    /// The new brick's zone
    #[arg(long)]
    zone: Option<String>,
    /// Its share of the keys, against the others' [default: 1]
    #[arg(long)]
    weight: Option<f64>,
    #[command(flatten)]
    watching: Watching,
}

#[derive(Args)]
pub struct RemoveArgs {
    /// The brick
    name: String,
    /// If it does not answer, give it up and rebuild its keys on the others
    #[arg(long)]
    gone: bool,
    #[command(flatten)]
    watching: Watching,
}

#[derive(Args)]
pub struct ReplaceArgs {
    /// The brick that is gone for good
    old: String,
    /// The running brick that takes its place
    #[arg(long, value_name = "NEW")]
    with: String,
    /// Go on even if too few copies survive, although acknowledged writes may then be lost
    #[arg(long, conflicts_with = "no_wait")]
    accept_data_loss: bool,
    #[command(flatten)]
    watching: Watching,
}

#[derive(Args)]
pub struct RebalanceArgs {
    #[command(flatten)]
    watching: Watching,
}

#[derive(Args)]
pub struct ReplicasArgs {
    /// How many copies each key is to have, from 1 to 9. It takes 3 to survive the loss of a brick
    count: u8,
    #[command(flatten)]
    watching: Watching,
}

#[derive(Args)]
pub struct RebuildArgs {
    /// The brick whose rebuild is held up
    name: String,
    /// Use the copies that answer, although acknowledged writes may then be lost
    #[arg(long, required = true)]
    accept_data_loss: bool,
    #[command(flatten)]
    watching: Watching,
}

fn find<'a>(status: &'a Status, name: &str) -> Option<&'a BrickStatus> {
    status.bricks.iter().find(|brick| brick.name == name)
}

fn is_filled(status: &Status, name: &str) -> bool {
    find(status, name)
        .is_some_and(|brick| brick.state == BrickState::Online && brick.activity.is_none())
}

/// Whether the brick waits for more copies, or else for an operator's word.
fn awaits_consent(brick: &BrickStatus) -> bool {
    brick.activity.as_ref().is_some_and(Activity::awaits_consent)
}

impl Watching {
    async fn wish(&self, verb: &str, wish: Reshape) -> Result<Reply, Failure> {
        let (node, _) = self.target.status().await?;
        let fail = |exit, why: &dyn std::fmt::Display| {
            Err(Failure(exit, printable(&format!("cannot {verb}: {why}"))))
        };
        match self.target.ask(node, Request::Reshape(wish), TIMEOUT).await? {
            Reply::Refused(Refusal::NotNow(why)) => fail(Exit::Unavailable, &why),
            Reply::Refused(refusal) => fail(Exit::Usage, &refusal),
            Reply::Failed(why) => fail(Exit::Unknown, &why),
            reply => Ok(reply),
        }
    }

    /// Reports progress until `done` has a last line to print.
    async fn until(
        &self,
        brick: Option<&str>,
        mut done: impl AsyncFnMut(&Status) -> Result<Option<String>, Failure>,
    ) -> Result<(), Failure> {
        let (mut moved, mut last, mut most) = (Instant::now(), None, f64::MIN_POSITIVE);
        let progress = Progress::new();
        loop {
            let (_, status) = self.target.status().await?;
            let line = match self.no_wait {
                true => Some("under way; `dstore status` shows the progress".into()),
                false => done(&status).await?,
            };
            if let Some(line) = line {
                drop(progress);
                let report = serde_json::json!({"brick": brick, "status": status});
                return print(if self.json { json(&report) } else { printable(&line) + "\n" });
            }
            let activities =
                || status.bricks.iter().filter_map(|brick| Some((brick, brick.activity.as_ref()?)));
            let marks: Vec<_> = activities()
                .map(|(_, activity)| (activity.copied_bytes, activity.progress))
                .collect();
            let resizing = status.wanted_replicas.map(|_| {
                (
                    status.replicas,
                    status.bricks.iter().map(|brick| brick.behind).collect::<Vec<_>>(),
                )
            });
            let state = (status.moving, marks, resizing);
            if last.replace(state.clone()) != Some(state) {
                moved = Instant::now();
            }
            let lines: Vec<_> = activities()
                .map(|(brick, _)| super::status::note(brick).unwrap_or_default())
                .chain(resizing_note(&status))
                .collect();
            let time_limit = if status.bricks.iter().any(awaits_consent) {
                HELD_UP.min(self.time_limit)
            } else {
                self.time_limit
            };
            if moved.elapsed() > time_limit {
                let why =
                    if lines.is_empty() { "see `dstore status`".into() } else { lines.join("; ") };
                return Err(Failure(
                    Exit::Unavailable,
                    printable(&format!("it is held up, and goes on by itself when it can; {why}")),
                ));
            }
            most = most.max(status.moving);
            let done = match activities().collect::<Vec<_>>()[..] {
                [(taker, activity)] if Some(taker.name.as_str()) == brick => activity.progress,
                _ if status.moving == 0.0 => 0.0,
                _ => 1.0 - status.moving / most,
            };
            progress.show("moving", done, || lines.join("; "));
            tokio::time::sleep(POLL).await;
        }
    }

    async fn until_filled(&self, name: &str) -> Result<(), Failure> {
        let done = async |status: &Status| {
            Ok(find(status, name).filter(|_| is_filled(status, name)).map(holds))
        };
        self.until(Some(name), done).await
    }

    async fn accept_data_loss(&self, name: &str) -> Result<(), Failure> {
        give(&self.target, "rebuild", name, Order::AcceptDataLoss, HELD_UP).await
    }
}

fn resizing_note(status: &Status) -> Option<String> {
    let (now, wanted) = (status.replicas, status.wanted_replicas?);
    let behind: u64 = status.bricks.iter().filter_map(|brick| brick.behind).sum();
    Some(format!("replicas is {now} on the way to {wanted}, with about {behind} keys to fetch"))
}

fn holds(brick: &BrickStatus) -> String {
    format!("{} holds {:.0}% of the keys", brick.name, 100.0 * brick.share)
}

pub async fn add(AddArgs { zone, weight, watching }: AddArgs) -> Result<(), Failure> {
    if weight.is_some_and(|weight| !weight.is_finite()) {
        return Err(Failure(Exit::Usage, "--weight must be a number, such as 2".into()));
    }
    let Reply::Name(name) =
        watching.wish("add a brick", Reshape::Add(NewNode { zone, weight })).await?
    else {
        return Err(Failure(
            Exit::Unknown,
            "the answer makes no sense; see `dstore status`".into(),
        ));
    };
    if !watching.json {
        print(format!("{} is started\n", printable(&name)))?;
    }
    watching.until_filled(&name).await
}

pub async fn remove(RemoveArgs { name, gone, watching }: RemoveArgs) -> Result<(), Failure> {
    watching.wish(&format!("remove {name}"), Reshape::Remove { brick: name.clone(), gone }).await?;
    let is_done = |status: &Status| find(status, &name).is_none() && status.moving == 0.0;
    watching
        .until(Some(&name), async |status| {
            Ok(is_done(status).then(|| format!("{name} is removed; its node holds no keys")))
        })
        .await
}

pub async fn replace(args: ReplaceArgs) -> Result<(), Failure> {
    let ReplaceArgs { old, with: new, accept_data_loss, watching } = args;
    watching
        .wish(&format!("replace {old}"), Reshape::Replace { old: old.clone(), new: new.clone() })
        .await?;
    let done = async |status: &Status| {
        if accept_data_loss && find(status, &new).is_some_and(awaits_consent) {
            watching.accept_data_loss(&new).await?;
        }
        let is_done = find(status, &old).is_none() && is_filled(status, &new);
        Ok(find(status, &new)
            .filter(|_| is_done)
            .map(|brick| format!("{old} is replaced; {}", holds(brick))))
    };
    watching.until(Some(&new), done).await
}

pub async fn rebalance(RebalanceArgs { watching }: RebalanceArgs) -> Result<(), Failure> {
    watching.wish("rebalance", Reshape::Rebalance).await?;
    let shares = |status: &Status| {
        let shares: Vec<_> = status
            .bricks
            .iter()
            .map(|brick| format!("{} {:.0}%", brick.name, 100.0 * brick.share))
            .collect();
        format!("balanced: {}", shares.join(", "))
    };
    watching.until(None, async |status| Ok((status.moving == 0.0).then(|| shares(status)))).await
}

pub async fn replicas(ReplicasArgs { count, watching }: ReplicasArgs) -> Result<(), Failure> {
    watching.wish(&format!("set replicas to {count}"), Reshape::Replicas(count)).await?;
    let done = async |status: &Status| {
        let wanted = status.wanted_replicas.unwrap_or(status.replicas);
        if wanted != usize::from(count) {
            return Err(Failure(
                Exit::Unavailable,
                format!("replicas has since been set to {wanted}"),
            ));
        }
        let copies = if count == 1 { "copy" } else { "copies" };
        Ok(status.wanted_replicas.is_none().then(|| format!("each key has {count} {copies}")))
    };
    watching.until(None, done).await
}

pub async fn rebuild(RebuildArgs { name, watching, .. }: RebuildArgs) -> Result<(), Failure> {
    watching.accept_data_loss(&name).await?;
    watching.until_filled(&name).await
}
