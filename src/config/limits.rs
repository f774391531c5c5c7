//! The settings under `[limits]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ConfigError, Size, spelling, time, within, within_time};
use crate::protocol::call::TIMEOUT_RANGE;
use crate::protocol::{KEY_CEILING_BYTES, SizeLimits, VALUE_CEILING_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub max_key: Size,
    pub max_value: Size,
    pub max_arguments: usize,
    pub max_command: Size,
    pub max_clients: usize,
    #[serde(with = "time")]
    pub login_time: Duration,
    pub max_output: Size,
    pub max_buffered: Size,
    pub max_subscriber_output: Size,
    #[serde(with = "time")]
    pub slow_command: Duration,
    #[serde(with = "time")]
    pub script_time: Duration,
    pub script_memory: Size,
    pub transaction_keys: usize,
    pub transaction_bytes: Size,
    #[serde(with = "time")]
    pub transaction_time: Duration,
    #[serde(with = "time")]
    pub hold_time: Duration,
    pub pipeline_order: PipelineOrder,
    #[serde(deserialize_with = "spelling::truth")]
    pub strict_transactions: bool,
}

/// Which of a connection's pipelined commands take effect in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PipelineOrder {
    Connection,
    PerKey,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            max_key: Size(4 << 10),
            max_value: Size(16 << 20),
            max_arguments: 1 << 20,
            max_command: Size(256 << 20),
            max_clients: 10_000,
            login_time: Duration::from_secs(10),
            max_output: Size(256 << 20),
            max_buffered: Size(1 << 30),
            max_subscriber_output: Size(32 << 20),
            slow_command: Duration::from_millis(10),
            script_time: Duration::from_secs(1),
            script_memory: Size(64 << 20),
            transaction_keys: 100_000,
            transaction_bytes: Size(64 << 20),
            transaction_time: Duration::from_secs(2),
            hold_time: Duration::from_secs(10),
            pipeline_order: PipelineOrder::Connection,
            strict_transactions: false,
        }
    }
}

impl Limits {
    pub fn sizes(&self) -> SizeLimits {
        SizeLimits { key_bytes: self.max_key.0, value_bytes: self.max_value.0, record_bytes: None }
    }

    /// What the scripts that a node knows may take. The largest has 1 MiB.
    pub fn max_script_bytes(&self) -> usize {
        (self.max_buffered.0 / 32).clamp(2 << 20, 32 << 20)
    }

    /// What may wait for all of a node's subscribers together.
    pub fn max_backlog_bytes(&self) -> usize {
        (self.max_buffered.0 / 4).max(2 * self.max_value.0)
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        within("limits.max_key", self.max_key, Size(1)..=Size(KEY_CEILING_BYTES))?;
        within("limits.max_value", self.max_value, Size(1)..=Size(VALUE_CEILING_BYTES))?;
        within("limits.max_arguments", self.max_arguments, 8..=1 << 24)?;
        within("limits.max_clients", self.max_clients, 1..=1 << 20)?;
        within_time("limits.login_time", self.login_time, TIMEOUT_RANGE)?;
        within_time("limits.script_time", self.script_time, TIMEOUT_RANGE)?;
        within_time("limits.transaction_time", self.transaction_time, TIMEOUT_RANGE)?;
        within_time("limits.hold_time", self.hold_time, TIMEOUT_RANGE)?;
        within("limits.transaction_keys", self.transaction_keys, 1..=1 << 20)?;
        within("limits.transaction_bytes", self.transaction_bytes, Size(1 << 10)..=Size(64 << 20))?;
        within("limits.script_memory", self.script_memory, Size(1 << 20)..=Size::MAX)?;
        within(
            "limits.max_subscriber_output",
            self.max_subscriber_output,
            Size(1 << 10)..=Size::MAX,
        )?;
        // Each must leave room for the one before it.
        let value = self.max_value.max(Size(1 << 10));
        within("limits.max_command", self.max_command, value..=Size::MAX)?;
        within("limits.max_output", self.max_output, value..=Size::MAX)?;
        within("limits.max_buffered", self.max_buffered, value..=Size::MAX)
    }
}
