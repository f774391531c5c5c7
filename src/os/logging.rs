//! Logs, on stderr.

use std::io::IsTerminal;

use serde::{Deserialize, Serialize};
use tracing_subscriber::EnvFilter;

pub const USUAL: &str = "info,lsm_tree=warn,sfa=warn,actix_http=off";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    /// One object to a line
    Json,
}

/// Logs what `DSTORE_LOG` says, or else what `filter` does. Only the first call counts.
pub fn start(format: LogFormat, filter: &str) {
    let filter = EnvFilter::try_from_env("DSTORE_LOG").unwrap_or_else(|_| EnvFilter::new(filter));
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let _ = match format {
        LogFormat::Json => logger.json().flatten_event(true).with_span_list(false).try_init(),
        LogFormat::Text => logger
            .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .try_init(),
    };
}
