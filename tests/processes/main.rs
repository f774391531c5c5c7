//! The binary, as real processes on loopback.

#![allow(clippy::unwrap_used, reason = "the helpers of tests may panic too")]

mod atomic;
mod command_line;
mod compose;
mod dashboard;
mod differential;
mod disks;
mod failures;
mod growing;
mod limits;
mod metrics;
mod outside_clients;
mod probes;
mod recovery;
mod redis_commands;
mod rust_client;
mod security;
mod startup;
mod support;
mod tls;
mod transfer;
mod upgrades;
