//! Tidies flags and their variables before they are parsed, so that they are read as settings are.

use std::collections::BTreeSet;
use std::ffi::OsString;

use clap::Command;

use crate::config::spelling;

/// A list without its empty items, such as the one after a last comma.
fn tidy_list(text: &str) -> String {
    spelling::items(text).collect::<Vec<_>>().join(",")
}

/// An empty variable counts as unset, and a list in a variable is tidied.
pub fn variables(command: Command) -> Command {
    command.mut_subcommands(variables).mut_args(|arg| {
        let Some(text) = arg.get_env().and_then(|name| std::env::var(name).ok()) else {
            return arg;
        };
        let tidied =
            if arg.get_value_delimiter().is_some() { tidy_list(&text) } else { text.clone() };
        if tidied.is_empty() {
            arg.env(None)
        } else if tidied != text {
            // Clap reads a variable itself, but a default ranks just below one.
            arg.env(None).default_value(&*tidied.leak()).hide_default_value(true)
        } else {
            arg
        }
    })
}

fn list_flags(command: &Command) -> BTreeSet<String> {
    let lists = command.get_arguments().filter(|arg| arg.get_value_delimiter().is_some());
    let own = lists.filter_map(|arg| Some(format!("--{}", arg.get_long()?)));
    own.chain(command.get_subcommands().flat_map(list_flags)).collect()
}

/// The process's arguments, with the lists among them tidied.
pub fn arguments(command: &Command) -> Vec<OsString> {
    let (flags, mut words) = (list_flags(command), std::env::args_os().collect::<Vec<_>>());
    let mut is_list = false;
    for word in words.iter_mut().take_while(|word| *word != "--") {
        let text = word.to_str().unwrap_or_default().to_owned();
        match text.split_once('=') {
            _ if is_list && !text.is_empty() => *word = tidy_list(&text).into(),
            Some((flag, list)) if flags.contains(flag) => {
                *word = format!("{flag}={}", tidy_list(list)).into();
            }
            _ => {}
        }
        is_list = flags.contains(&text);
    }
    words
}
