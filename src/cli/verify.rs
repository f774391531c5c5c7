//! `verify`.

use clap::Args;

use super::progress::Progress;
use super::terminal::printable;
use super::{Exit, Failure, Target, json, print};
use crate::actors::replica::verify::Verification;
use crate::client::DEFAULT_TIMEOUT;
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{BrickId, Request};

#[derive(Args)]
pub struct VerifyArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn verify(args: VerifyArgs) -> Result<(), Failure> {
    let (node, _) = args.target.status().await?;
    // A node does no upkeep, but first checks the right to ask for it.
    let probe = Request::Upkeep(BrickId(0), Box::new(Upkeep::ListDamaged));
    args.target.ask(node, probe, DEFAULT_TIMEOUT).await?;
    let (_client, view) = args.target.client_and_view().await?;
    let progress = Progress::new();
    let found = view.verify(|done| progress.show("comparing", done, String::new)).await;
    drop(progress);
    print(if args.json { json(&found) } else { render(&found) })?;
    match (found.agree, found.unchecked) {
        (true, _) => Ok(()),
        (_, Some(_)) => Err(Failure(
            Exit::Unavailable,
            "not every replica could be read; see `dstore status`".into(),
        )),
        (_, None) => Err(Failure(
            Exit::Negative,
            "the replicas differ; background repair mends that by itself".into(),
        )),
    }
}

fn render(found: &Verification) -> String {
    let verdict = match found.agree {
        true => {
            format!("all replicas agree on {} records, and every checksum holds", found.records)
        }
        false => format!("{} records compared", found.records),
    };
    let behind = found
        .behind
        .iter()
        .map(|(name, count)| format!("{name} lacks the newest version of {count} keys"));
    let damaged =
        found.damaged.iter().map(|(name, count)| format!("{name} has {count} damaged values"));
    let unchecked = found.unchecked.iter().map(|why| format!("some keys were not compared: {why}"));
    [verdict]
        .into_iter()
        .chain(behind)
        .chain(damaged)
        .chain(unchecked)
        .map(|line| printable(&line) + "\n")
        .collect()
}
