//! `COMMAND`, from the command table.

use bytes::Bytes;

use super::table::{self, COMMANDS, Command};
use super::{Failure, Outcome, help, is, quote};
use crate::resp::session::Session;
use crate::resp::value::Value;

const MAX_NAMES: usize = 1024;

pub fn command(_: &mut Session, arguments: &[Bytes]) -> Outcome {
    let subcommand =
        arguments.get(1).map_or_else(|| "info".into(), |word| quote(word).to_ascii_lowercase());
    match (subcommand.as_str(), arguments.get(2..).unwrap_or_default()) {
        ("info" | "docs", names) if names.len() > MAX_NAMES => {
            Err(Failure::err(format!("name at most {MAX_NAMES} commands at once")))
        }
        ("info", []) => Ok(Value::Array(COMMANDS.iter().map(info).collect())),
        ("info", names) => Ok(Value::Array(
            names.iter().map(|name| table::find(name).map_or(Value::Null, info)).collect(),
        )),
        ("docs", names) => {
            let wanted = |command: &&Command| {
                names.is_empty() || names.iter().any(|name| is(name, command.name))
            };
            Ok(Value::fields(
                COMMANDS.iter().filter(wanted).map(|command| (command.name, docs(command))),
            ))
        }
        ("count", []) => Ok(Value::count(COMMANDS.len())),
        ("list", []) => {
            Ok(Value::Array(COMMANDS.iter().map(|command| Value::text(command.name)).collect()))
        }
        ("getkeys", line @ [name, ..]) => {
            let command =
                table::find(name).ok_or_else(|| Failure::err("Invalid command specified"))?;
            let keys =
                command.keys.ok_or_else(|| Failure::err("The command has no key arguments"))?;
            if !command.accepts(line.len()) {
                return Err(Failure::err("Invalid number of arguments specified for command"));
            }
            Ok(Value::Array(keys.of(line).cloned().map(Value::Bulk).collect()))
        }
        ("help", []) => help(&[
            "COMMAND COUNT | LIST",
            "COMMAND INFO|DOCS [<name> ...]",
            "COMMAND GETKEYS <command line>",
        ]),
        _ => Err(Failure::subcommand("COMMAND", subcommand.as_bytes())),
    }
}

fn info(command: &Command) -> Value {
    let start = [
        Value::text(command.name),
        Value::Integer(command.arity),
        Value::Set(vec![Value::Simple(command.flag)]),
    ];
    let keys = command.keys.map_or([0; 3], |keys| keys.first_last_step()).map(Value::Integer);
    // ACL categories, tips, key specifications and subcommands.
    let unused = std::iter::repeat_n(Value::Set(Vec::new()), 4);
    Value::Array(start.into_iter().chain(keys).chain(unused).collect())
}

fn docs(command: &Command) -> Value {
    Value::fields([
        ("summary", Value::text(command.summary)),
        ("since", Value::text("1.0.0")),
        ("group", Value::text(command.group)),
    ])
}
