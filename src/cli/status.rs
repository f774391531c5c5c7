//! `status`.

use clap::Args;

use super::table::{printable, table};
use super::{Failure, Target, print};
use crate::{BrickStatus, Status};

#[derive(Args)]
pub struct StatusArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn status(args: StatusArgs) -> Result<(), Failure> {
    let (_, status) = args.target.status().await?;
    if args.json {
        print(serde_json::to_string_pretty(&status).unwrap_or_default() + "\n")
    } else {
        print(render(&status))
    }
}

fn render(status: &Status) -> String {
    let verdict = match (status.healthy, status.available, &status.cluster) {
        (true, ..) => "healthy: every copy of every key is online",
        (_, true, _) => "degraded: every key is served, but some copies are not online",
        (_, _, Some(_)) => "unavailable: some keys have too few copies online",
        (_, _, None) => "waiting: the cluster has not been founded yet",
    };
    let header = ["NAME", "STATE", "PID", "RESTARTS", "KEYS", "HOLDINGS"].map(String::from);
    let rows: Vec<_> = [header].into_iter().chain(status.bricks.iter().map(row)).collect();
    let notes = status
        .bricks
        .iter()
        .filter_map(|brick| Some(format!("{}: {}", brick.name, brick.detail.as_ref()?)));
    let notes: String = notes.map(|note| printable(&note) + "\n").collect();
    format!("{verdict}\n\n{}{}{notes}", table(&rows), if notes.is_empty() { "" } else { "\n" })
}

fn row(brick: &BrickStatus) -> [String; 6] {
    let holdings: Vec<_> = brick
        .holdings
        .iter()
        .map(|holding| format!("*{}/{}", holding.rgid, holding.slot))
        .collect();
    [
        brick.name.clone(),
        brick.state.to_string(),
        brick.pid.map_or_else(|| "-".into(), |pid| pid.to_string()),
        brick.restarts.to_string(),
        brick.keys.to_string(),
        holdings.join(" "),
    ]
}
