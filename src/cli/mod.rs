//! The `dstore` command.

mod certs;
mod data;
mod progress;
mod recovery;
mod reshape;
mod servers;
mod simulate;
mod status;
mod table;
mod target;
mod transfer;
mod verify;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;

use self::target::Target;
use crate::Error;

const DEFAULT_LOG: &str = "info,lsm_tree=warn,sfa=warn";
const EXIT_CODES: &str = "Exit codes: 0 success; 1 no such key, or a failed check; 2 wrong usage or setting; \
    3 the cluster is unavailable and nothing was changed; 4 the write's outcome is unknown.";

/// A durable, replicated key-value store for Redis clients.
#[derive(Parser)]
#[command(name = "dstore", version, after_help = EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster in this process
    Up(servers::ClusterArgs),
    /// Run a cluster of real processes on this host
    Launch(servers::ClusterArgs),
    /// Run one node of a cluster
    Node(servers::NodeArgs),
    /// Print the value of a key
    Get(data::GetArgs),
    /// Store a value
    Put(data::PutArgs),
    /// Delete keys, and print how many existed
    Del(data::DelArgs),
    /// Show the bricks and whether the cluster is healthy
    Status(status::StatusArgs),
    /// Add a brick to a running `up` or `launch`
    Add(reshape::AddArgs),
    /// Move a brick's keys to the others, and take it out of the cluster
    Remove(reshape::RemoveArgs),
    /// Rebuild the keys of a brick that is gone for good on another
    Replace(reshape::ReplaceArgs),
    /// Even out the bricks' shares of the keys, by weight and zone
    Rebalance(reshape::RebalanceArgs),
    /// Let a rebuild go on although too few copies survive
    Rebuild(reshape::RebuildArgs),
    /// Check that all replicas agree and can be read
    Verify(verify::VerifyArgs),
    /// Write all keys to a file, while the cluster serves
    Backup(transfer::BackupArgs),
    /// Load a backup into a cluster of any size
    Restore(transfer::RestoreArgs),
    /// Copy the strings and hashes of a Redis dump or server
    Import(transfer::ImportArgs),
    /// Make a certificate authority, and certificates for nodes
    Certs(certs::CertsArgs),
    /// Reboot a brick, or all in turn, without failing a request
    Restart(recovery::RestartArgs),
    /// Lift a brick's quarantine
    Resume(recovery::ResumeArgs),
    /// Show what the cluster has decided about its bricks, and why
    Events(recovery::EventsArgs),
    /// Make a brick sick, to watch the cluster heal
    Fault(recovery::FaultArgs),
    /// Run simulated clusters under random faults, and check their histories
    #[command(visible_alias = "soak")]
    Simulate(simulate::SimulateArgs),
    #[command(hide = true)]
    Brick(servers::BrickArgs),
}

/// Why a command did not succeed. The numbers are its exit codes.
#[derive(Clone, Copy)]
enum Exit {
    Negative = 1,
    Usage = 2,
    Unavailable = 3,
    Unknown = 4,
}

struct Failure(Exit, String);

impl Failure {
    fn usage(why: String) -> Failure {
        Failure(Exit::Usage, why)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        match &error {
            Error::Invalid(_) => Failure(Exit::Usage, error.to_string()),
            Error::Unavailable(_) | Error::CannotSettle(_) => {
                Failure(Exit::Unavailable, error.to_string())
            }
            Error::Unknown { cookie, .. } => Failure(
                Exit::Unknown,
                format!(
                    "{error}\nWrite it again, or find out with `dstore get KEY --settle {cookie}`."
                ),
            ),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    start_logging(if matches!(command, Command::Simulate(_)) { "off" } else { DEFAULT_LOG });
    if matches!(command, Command::Up(_) | Command::Launch(_) | Command::Node(_)) {
        // Whatever a server or its children create is for their user alone.
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
    }
    let result = match command {
        Command::Up(args) => block_on(servers::up(args)),
        Command::Launch(args) => block_on(servers::launch(args)),
        Command::Node(args) => block_on(servers::node(args)),
        Command::Brick(args) => block_on(servers::brick(args)),
        Command::Get(args) => block_on(data::get(args)),
        Command::Put(args) => block_on(data::put(args)),
        Command::Del(args) => block_on(data::del(args)),
        Command::Status(args) => block_on(status::status(args)),
        Command::Add(args) => block_on(reshape::add(args)),
        Command::Remove(args) => block_on(reshape::remove(args)),
        Command::Replace(args) => block_on(reshape::replace(args)),
        Command::Rebalance(args) => block_on(reshape::rebalance(args)),
        Command::Rebuild(args) => block_on(reshape::rebuild(args)),
        Command::Verify(args) => block_on(verify::verify(args)),
        Command::Backup(args) => block_on(transfer::backup(args)),
        Command::Restore(args) => block_on(transfer::restore(args)),
        Command::Import(args) => block_on(transfer::import(args)),
        Command::Certs(args) => certs::certs(&args),
        Command::Restart(args) => block_on(recovery::restart(args)),
        Command::Resume(args) => block_on(recovery::resume(args)),
        Command::Events(args) => block_on(recovery::events(args)),
        Command::Fault(args) => block_on(recovery::fault(args)),
        Command::Simulate(args) => simulate::simulate(&args),
    };
    let Err(Failure(exit, message)) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "error: {message}");
    ExitCode::from(exit as u8)
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let system = actix_rt::System::new();
    let result = system.block_on(work);
    // Dropping a runtime waits for its blocking calls, such as a name lookup that hangs.
    std::mem::forget(system);
    result
}

fn start_logging(default: &str) {
    let filter = EnvFilter::try_from_env("DSTORE_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string_pretty(value).unwrap_or_default() + "\n"
}

/// Writes to stdout. A reader that has gone, as after `| head`, is no error.
fn print(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Failure(Exit::Usage, format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}
