//! `verify`.

use std::io::Write;
use std::rc::Rc;
use std::time::{Duration, Instant};

use clap::Args;

use super::table::printable;
use super::{Exit, Failure, Target, print};
use crate::actors::Host;
use crate::actors::dlib::{Core, Settings, Verification};
use crate::bridge::ClusterCell;
use crate::bridge::tcp::TcpNetwork;
use crate::config::ClusterConfig;

const REPORT_EVERY: Duration = Duration::from_secs(2);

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
    let beacon_period = ClusterConfig::default().beacon_period;
    let settings =
        Settings { seeds: vec![node.clone()], cluster: ClusterCell::default(), beacon_period };
    let dlib = Core::start(Host::real(Rc::new(TcpNetwork)), settings);
    let mut reported = Instant::now();
    let progress = |done: f64| {
        if reported.elapsed() >= REPORT_EVERY {
            reported = Instant::now();
            let _ = writeln!(std::io::stderr(), "{:.0}% compared", 100.0 * done);
        }
    };
    let found = dlib.verify(progress).await;
    print(if args.json {
        serde_json::to_string_pretty(&found).unwrap_or_default() + "\n"
    } else {
        render(&found)
    })?;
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
