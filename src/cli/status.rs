//! `status`.

use std::time::Duration;

use clap::Args;
use futures_util::future::select_ok;

use super::{Exit, Failure, Target, print};
use crate::bridge::call_once;
use crate::bridge::tcp::TcpNetwork;
use crate::protocol::{Address, Reply, Request};
use crate::{BrickStatus, Status};

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Args)]
pub struct StatusArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn status(args: StatusArgs) -> Result<(), Failure> {
    let answers = args.target.addr.iter().map(|address| Box::pin(fetch(address)));
    let (status, _) = select_ok(answers).await.map_err(|why| Failure(Exit::Unavailable, why))?;
    if args.json {
        print(serde_json::to_string_pretty(&status).unwrap_or_default() + "\n")
    } else {
        print(render(&status))
    }
}

async fn fetch(address: &Address) -> Result<Status, String> {
    match call_once(&TcpNetwork, &address.bridge(), Request::Status, PATIENCE).await {
        Ok(Reply::Status(status)) => Ok(*status),
        Ok(_) => Err(format!("{address} is not a DStore node; check --addr")),
        Err(why) => Err(format!(
            "cannot reach the node at {address} (its bridge is {}): {why}; is DStore running there? Name another with --addr",
            address.bridge()
        )),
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

fn table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> String {
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(200)
    };
    let widths: [usize; COLUMNS] = std::array::from_fn(width);
    let line = |row: &[String; COLUMNS]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        printable(cells.trim_end()) + "\n"
    };
    rows.iter().map(line).collect()
}

/// Text from another process must not drive the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}
