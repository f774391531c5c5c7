//! The binary, as real processes on loopback.

#![allow(clippy::unwrap_used, reason = "the helpers of tests may panic too")]

mod atomic;
mod collections;
mod command_line;
mod compose;
mod dashboard;
mod differential;
mod disks;
mod failover;
mod failures;
mod growing;
mod limits;
mod metrics;
mod namespaces;
mod operators;
mod outside_clients;
mod probes;
mod pubsub;
mod queues;
mod recovery;
mod redis_commands;
mod rust_client;
mod security;
mod startup;
mod support;
mod tls;
mod transactions;
mod transfer;
mod upgrades;
