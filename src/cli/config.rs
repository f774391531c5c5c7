//! `config check` and `config show`.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::servers::{NodeArgs, complete};
use super::{Failure, json, print};
use crate::cluster;
use crate::config::Config;
use crate::protocol::Secret;

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Check the settings, passwords and certificates that a node would start with
    Check(Settings),
    /// Print those settings: the defaults, under the file, the variables and the flags
    Show {
        /// Print JSON rather than TOML
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        settings: Settings,
    },
}

#[derive(Args)]
pub struct Settings {
    /// The same as --config
    file: Option<PathBuf>,
    #[command(flatten)]
    node: NodeArgs,
}

pub fn config(command: ConfigCommand) -> Result<(), Failure> {
    match command {
        ConfigCommand::Check(Settings { file, node }) => {
            let config = complete(node.layer(file)?)?;
            cluster::check(&config).map_err(Failure::usage)?;
            let needs = [
                (config.name.is_none(), " --name"),
                (config.dir.is_none(), " --dir"),
                (config.peers.is_empty(), " --peers"),
            ];
            let lacking: String =
                needs.iter().filter(|(lacks, _)| *lacks).map(|(_, flag)| *flag).collect();
            print(match &*lacking {
                "" => "the settings are valid\n".into(),
                _ => format!("the settings are valid; `dstore node` also needs{lacking}\n"),
            })
        }
        ConfigCommand::Show { json, settings } => show(settings.node.layer(settings.file)?, json),
    }
}

fn show(mut config: Config, as_json: bool) -> Result<(), Failure> {
    let mut notes = String::new();
    let own = [("password", &mut config.password), ("admin_password", &mut config.admin_password)];
    let of_users = config.users.iter_mut().map(|(name, user)| {
        (format!("users.{}.password", name.escape_debug()), &mut user.password)
    });
    for (key, secret) in
        own.map(|(key, secret)| (key.to_owned(), secret)).into_iter().chain(of_users)
    {
        if secret.is_some() {
            // TOML gets no stand-in, which would be the password if the output were used as a config.
            *secret = as_json.then(|| Secret::new("(hidden)"));
            notes += &format!("# {key} is set, and not shown\n");
        }
    }
    let unfit = |error| Failure::usage(format!("cannot show the settings: {error}"));
    print(if as_json { json(&config) } else { notes + &toml::to_string(&config).map_err(unfit)? })
}
