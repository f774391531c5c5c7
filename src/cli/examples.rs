//! The examples at the end of each command's help.

/// A line that does not start with a space names the command.
const EXAMPLES: &str = "\
up
  dstore up --demo                       # watch it heal, at the address that it prints
  dstore up --bricks 5 --dir data --port 7000
launch
  dstore launch                          # three nodes, on ports 6379 to 6381
node
  dstore node --config /etc/dstore/dstore.toml
  dstore node --name a --dir a --peers 127.0.0.1:6379 --replicas 1
get
  dstore get greeting
  dstore get photo:7 >photo.jpg          # the exact bytes
  dstore get login:7 --json              # with its time to live
put
  dstore put greeting hello --ttl 2h
  dstore put photo:7 <photo.jpg
del
  dstore del cart:7 cart:8 --table 2
status
  dstore status --watch
  dstore status --check healthy --wait 5m
add
  dstore add --zone rack-2
remove
  dstore remove node-3
  dstore remove db-2 --gone              # it will never answer again
replace
  dstore replace db-2 --with db-4
rebalance
  dstore rebalance --no-wait
replicas
  dstore replicas 3                      # once there are three bricks
rebuild
  dstore rebuild db-2 --accept-data-loss
verify
  dstore verify --json
backup
  dstore backup today.backup
  dstore backup - | gpg --symmetric >today.gpg
restore
  dstore restore today.backup --dry-run  # is the file whole?
  dstore restore today.backup --keep-existing
import
  dstore import dump.rdb
  dstore import redis://old-redis:6379/2 # only database 2
  dstore import --follow redis://old-redis:6379
export
  dstore export dump.rdb
  dstore export --for valkey-9 dump.rdb
certs
  dstore certs db-1 db-2 db-3 --also dstore.example.com
  dstore certs db-4                      # one more node, of the same CA
restart
  dstore restart node-1
  dstore restart --rolling
resume
  dstore resume node-1
events
  dstore events --json
fault
  dstore fault node-1 freeze
  dstore fault node-1 slow --factor 10
bench
  dstore bench --mix b --distribution zipfian
  dstore bench --writes 20 --rate 5000 --redis redis://127.0.0.1:6379
config
  dstore config check /etc/dstore/dstore.toml
  dstore config show --port 7000
completions
  dstore completions bash >~/.local/share/bash-completion/completions/dstore
  dstore completions fish | source
simulate
  dstore simulate --runs 10000
  dstore simulate --seed 1234 --runs 1
";

fn of(command: &str) -> impl Iterator<Item = &'static str> {
    let from_name = EXAMPLES.lines().skip_while(move |line| *line != command);
    from_name.skip(1).take_while(|line| line.starts_with(' '))
}

pub fn add_to(command: clap::Command) -> clap::Command {
    command.mut_subcommands(|command| {
        let lines: Vec<_> = of(command.get_name()).collect();
        command.after_help(format!("Examples:\n{}", lines.join("\n")))
    })
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use crate::cli::Cli;

    #[test]
    fn every_command_has_examples_that_parse() {
        for command in Cli::command().get_subcommands().filter(|command| !command.is_hide_set()) {
            let parse = |line: &str| {
                let words = line.split(['#', '|', '<', '>']).next().unwrap().split_whitespace();
                assert_eq!(words.clone().nth(1), Some(command.get_name()));
                Cli::try_parse_from(words).unwrap_or_else(|error| panic!("{line}: {error}"));
            };
            assert!(super::of(command.get_name()).map(parse).count() > 0, "{}", command.get_name());
        }
    }
}
