//! The `dstore` command.

mod backup;
mod bench;
mod certs;
mod config;
mod data;
mod describe;
mod examples;
mod follow;
mod progress;
mod recovery;
mod report;
mod reshape;
mod servers;
mod simulate;
mod status;
mod target;
mod terminal;
mod tidy;
mod transfer;
mod verify;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::target::Target;
use crate::Error;
use crate::config::Variables;
use crate::os::logging::{self, LogFormat};

const CLOSING_HELP: &str = "\
Start with `dstore up --demo`. `dstore COMMAND --help` has examples.

Exit codes:
  0  success
  1  no such key, a failed check, or a restore that left keys out
  2  wrong usage, setting, credentials or file
  3  the cluster is unavailable, and nothing was changed; or a move is held up
  4  a write's outcome is unknown, or only some keys were written";

/// A durable, replicated key-value store for Redis clients.
#[derive(Parser)]
#[command(name = "dstore", version, after_help = CLOSING_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster in this process
    Up(servers::UpArgs),
    /// Run a cluster of real processes on this host
    Launch(servers::ClusterArgs),
    /// Run one node of a cluster
    Node(servers::NodeArgs),
    /// Print the value of a key
    Get(data::GetArgs),
    /// Store a value
    #[command(alias = "set")]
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
    /// Change how many copies each key has, while the cluster serves
    ///
    /// A Rust client of the first release must be restarted afterwards.
    Replicas(reshape::ReplicasArgs),
    /// Let a rebuild go on although too few copies survive
    Rebuild(reshape::RebuildArgs),
    /// Check that all replicas agree and can be read
    Verify(verify::VerifyArgs),
    /// Write all keys to a file as they are at one moment, while the cluster serves
    Backup(backup::BackupArgs),
    /// Load a backup into a cluster of any size
    Restore(transfer::RestoreArgs),
    /// Copy the keys of a Redis dump or server; with --follow, its later writes too
    Import(transfer::ImportArgs),
    /// Write all keys to a dump that Redis or Valkey loads
    Export(backup::ExportArgs),
    /// Make a certificate authority, and certificates for nodes
    Certs(certs::CertsArgs),
    /// Reboot a brick, or all in turn, without failing a request
    Restart(recovery::RestartArgs),
    /// Lift a brick's quarantine
    Resume(recovery::ResumeArgs),
    /// Show what the cluster has decided about its bricks, and why
    Events(recovery::EventsArgs),
    /// Make a brick sick, to watch the cluster heal; needs `up`, or recovery.allow_faults
    Fault(recovery::FaultArgs),
    /// Measure throughput and latency, and check what is read
    Bench(Box<bench::BenchArgs>),
    /// Check or print the settings
    #[command(subcommand)]
    Config(config::ConfigCommand),
    /// Print a shell's completions for this program
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Run simulated clusters under random faults, and check their histories
    #[command(visible_alias = "soak")]
    Simulate(simulate::SimulateArgs),
    #[command(hide = true)]
    Experiment(crate::sim::experiment::Experiment),
    #[command(hide = true)]
    Sickness(crate::sim::sickness::Sickness),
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

/// How a command ends: its exit code, and the message for the user.
struct Failure(Exit, String);

impl Failure {
    fn usage(why: impl Display) -> Failure {
        Failure(Exit::Usage, why.to_string())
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
    let mut syntax = tidy::variables(examples::add_to(Cli::command()));
    let command = match syntax
        .clone()
        .try_get_matches_from(tidy::arguments(&syntax))
        .and_then(|found| Cli::from_arg_matches(&found))
    {
        Ok(cli) => cli.command,
        Err(error) if error.to_string().contains('@') && error.use_stderr() => {
            return fail(Exit::Usage, &error.to_string());
        }
        Err(error) => error.exit(),
    };
    match command {
        // These log as their settings say.
        Command::Up(_) | Command::Launch(_) | Command::Node(_) | Command::Brick(_) => {
            // Whatever a server creates is for its user alone.
            rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        }
        Command::Simulate(_) | Command::Experiment(_) | Command::Sickness(_) => {
            logging::start(LogFormat::Text, "off")
        }
        // It warns of variables as a server does, once it has read them.
        Command::Config(_) => logging::start(LogFormat::Text, logging::USUAL),
        _ => {
            logging::start(LogFormat::Text, logging::USUAL);
            Variables::of_this_process().warn_of_unknown();
        }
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
        Command::Replicas(args) => block_on(reshape::replicas(args)),
        Command::Rebuild(args) => block_on(reshape::rebuild(args)),
        Command::Verify(args) => block_on(verify::verify(args)),
        Command::Backup(args) => block_on(backup::backup(args)),
        Command::Export(args) => block_on(backup::export(args)),
        Command::Restore(args) => block_on(transfer::restore(args)),
        Command::Import(args) => block_on(transfer::import(args)),
        Command::Certs(args) => certs::certs(&args),
        Command::Restart(args) => block_on(recovery::restart(args)),
        Command::Resume(args) => block_on(recovery::resume(args)),
        Command::Events(args) => block_on(recovery::events(args)),
        Command::Fault(args) => block_on(recovery::fault(args)),
        Command::Bench(args) => block_on(bench::bench(*args)),
        Command::Experiment(experiment) => report(experiment.run()),
        Command::Sickness(sickness) => report(sickness.run()),
        Command::Config(command) => config::config(command),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut syntax, "dstore", &mut script);
            print(script)
        }
        Command::Simulate(args) => simulate::simulate(&args),
    };
    let Err(Failure(exit, message)) = result else { return ExitCode::SUCCESS };
    fail(exit, &format!("error: {message}"))
}

/// Prints `message`, without the password of any URL that was given in the wrong place.
fn fail(exit: Exit, message: &str) -> ExitCode {
    let hide = |word: &str| match (word.split_once(":/"), word.rsplit_once('@')) {
        (Some((scheme, rest)), Some((_, host))) if rest.contains('@') => {
            format!("{scheme}://(hidden)@{host}")
        }
        _ => word.into(),
    };
    let _ = writeln!(
        std::io::stderr(),
        "{}",
        message.trim_end().split_inclusive(' ').map(hide).collect::<String>()
    );
    ExitCode::from(exit as u8)
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let system = actix_rt::System::new();
    let result = system.block_on(work);
    // Dropping a runtime waits for its blocking calls, such as a name lookup that hangs.
    std::mem::forget(system);
    result
}

/// Prints what an experiment has measured.
fn report(outcome: Result<impl serde::Serialize, impl Display>) -> Result<(), Failure> {
    print(json(&outcome.map_err(|why| Failure(Exit::Negative, why.to_string()))?))
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string_pretty(value).unwrap_or_default() + "\n"
}

/// Writes to stdout. A reader that has gone, as after `| head`, is no error.
fn print(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    print_while_read(bytes).map(drop)
}

/// The same, and says whether there is still a reader.
fn print_while_read(bytes: impl AsRef<[u8]>) -> Result<bool, Failure> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Failure::usage(format!("cannot write the output: {error}")))
        }
        outcome => Ok(outcome.is_ok()),
    }
}
