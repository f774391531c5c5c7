//! `COMMAND`, from the command table.

use bytes::Bytes;

use crate::resp::commands::Error;
use crate::resp::commands::server::Question;
use crate::resp::commands::spec::Spec;
use crate::resp::commands::table::{self, COMMANDS};
use crate::resp::wire::Value;

pub fn answer(question: &Question) -> Result<Value, Error> {
    Ok(match question {
        Question::Info(names) if names.is_empty() => {
            Value::Array(COMMANDS.iter().copied().map(info).collect())
        }
        Question::Info(names) => Value::Array(
            names.iter().map(|name| table::find(name).map_or(Value::Null, info)).collect(),
        ),
        Question::Docs(names) => {
            let wanted = |command: &&Spec| {
                let is_it = |name: &Bytes| name.eq_ignore_ascii_case(command.name.as_bytes());
                names.is_empty() || names.iter().any(is_it)
            };
            Value::fields(
                COMMANDS
                    .iter()
                    .copied()
                    .filter(wanted)
                    .map(|command| (command.name, docs(command))),
            )
        }
        Question::Count => Value::count(COMMANDS.len()),
        Question::List => {
            Value::Array(COMMANDS.iter().map(|command| Value::text(command.name)).collect())
        }
        Question::Keys(words) => {
            let command = words.first().and_then(|name| table::find(name));
            let command = command.ok_or(Error::Argument("Invalid command specified"))?;
            let keys = command.keys.ok_or(Error::Argument("The command has no key arguments"))?;
            if !command.accepts(words.len()) {
                return Err(Error::Argument("Invalid number of arguments specified for command"));
            }
            Value::Array(keys.of(words).cloned().map(Value::Bulk).collect())
        }
    })
}

fn info(command: &Spec) -> Value {
    let movable = command.keys.filter(|keys| keys.are_movable()).map(|_| "movablekeys");
    let start = [
        Value::text(command.name),
        Value::Integer(command.arity),
        Value::Set([command.flag].into_iter().chain(movable).map(Value::Simple).collect()),
    ];
    let keys = command.keys.map_or([0; 3], |keys| keys.first_last_step()).map(Value::Integer);
    // ACL categories, tips, key specifications and subcommands.
    let unused = std::iter::repeat_n(Value::Set(Vec::new()), 4);
    Value::Array(start.into_iter().chain(keys).chain(unused).collect())
}

fn docs(command: &Spec) -> Value {
    Value::fields([
        ("summary", Value::text(command.summary)),
        ("since", Value::text("1.0.0")),
        ("group", Value::text(command.group)),
    ])
}
