//! The operator's commands: for a host whose node is silent, and for backups. No shell is involved.

use std::process::{ExitStatus, Stdio};
use std::rc::Rc;
use std::time::Duration;

use tokio::process::Command;

use crate::actors::node::HostDriver;
use crate::config::{NameError, check_name};
use crate::protocol::Address;

const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    #[error(transparent)]
    Name(#[from] NameError),
    #[error("a name or host that starts with a dash is not passed to a command")]
    LooksLikeOption,
    #[error("cannot run {program:?}: {error}")]
    Spawn { program: String, error: std::io::Error },
    #[error("it ended with {0}")]
    Failed(ExitStatus),
    #[error("it was killed after {} s", .0.as_secs())]
    TimedOut(Duration),
}

/// `None` if no command is configured.
pub fn driver(words: &[String]) -> Option<HostDriver> {
    let words = Some(words.to_vec()).filter(|words| !words.is_empty())?;
    Some(Rc::new(move |name, address| {
        let words = fill_in(&words, name, address);
        Box::pin(async move { Ok(run(words?, TIMEOUT).await?) })
    }))
}

/// The name and the host come from other processes, so neither may pass for an option.
fn fill_in(words: &[String], name: &str, address: &Address) -> Result<Vec<String>, CommandError> {
    check_name(name)?;
    if name.starts_with('-') || address.host.starts_with('-') {
        return Err(CommandError::LooksLikeOption);
    }
    let port = address.port.to_string();
    Ok(words
        .iter()
        .map(|word| {
            word.replace("{name}", name).replace("{host}", &address.host).replace("{port}", &port)
        })
        .collect())
}

pub async fn run(words: Vec<String>, time_limit: Duration) -> Result<(), CommandError> {
    let mut command = Command::new(&words[0]);
    command.env_remove("DSTORE_PASSWORD").env_remove("DSTORE_ADMIN_PASSWORD");
    // Its stderr joins our log. Our stdout is for the `ready` line alone.
    command.args(&words[1..]).stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true);
    match tokio::time::timeout(time_limit, command.status()).await {
        Ok(Ok(status)) if status.success() => Ok(()),
        Ok(Ok(status)) => Err(CommandError::Failed(status)),
        Ok(Err(error)) => Err(CommandError::Spawn { program: words[0].clone(), error }),
        Err(_) => Err(CommandError::TimedOut(time_limit)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_names_are_filled_in() {
        let (words, address) =
            (["ssh", "{host}", "start {name} {port}"].map(String::from), "db:7".parse().unwrap());
        assert_eq!(fill_in(&words, "a", &address).unwrap(), ["ssh", "db", "start a 7"]);
        assert!(
            ["-oProxyCommand", "a; reboot", "{host}"]
                .iter()
                .all(|name| fill_in(&words, name, &address).is_err())
        );
    }
}
