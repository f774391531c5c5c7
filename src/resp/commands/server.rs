//! `INFO` and `CONFIG GET`: what clients and tools ask about a server.

use std::fmt::Write;

use bytes::Bytes;

use super::{Failure, Outcome, StoreCall, help, is};
use crate::os::{resident_bytes, unix_us};
use crate::protocol::TABLES;
use crate::resp::session::Session;
use crate::resp::value::Value;
use crate::resp::{Gateway, glob};
use crate::{BrickState, Status};

/// The Redis whose replies ours follow. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.15";

const LOCAL_SECTIONS: [&str; 7] =
    ["Server", "Clients", "Memory", "Persistence", "Stats", "Replication", "Cluster"];
const STORE_SECTIONS: [&str; 2] = ["DStore", "Keyspace"];

type Fields = Vec<(String, String)>;

macro_rules! fields {
    ($($name:ident: $value:expr),* $(,)?) => { vec![$((stringify!($name).to_owned(), $value.to_string())),*] };
}

/// Succeeds whatever the state of the bricks: clients call it when they connect.
pub async fn info(call: &StoreCall) -> Outcome {
    let asked = &call.arguments[1..];
    let wanted = |section: &&str| {
        asked.is_empty()
            || asked
                .iter()
                .any(|word| [section, "all", "default", "everything"].iter().any(|w| is(word, w)))
    };
    let gateway = &call.allowance.flow.gateway;
    let mut sections: Vec<_> =
        LOCAL_SECTIONS.into_iter().filter(wanted).map(|s| (s, local_section(s, gateway))).collect();
    if STORE_SECTIONS.iter().any(wanted)
        && let Ok(status) = call.client.status().await
    {
        sections.extend(
            STORE_SECTIONS.into_iter().filter(wanted).map(|s| (s, store_section(s, &status))),
        );
    }
    let render = |(title, fields): &(&str, Fields)| {
        fields.iter().fold(format!("# {title}\r\n"), |mut text, (name, value)| {
            let _ = write!(text, "{name}:{value}\r\n");
            text
        })
    };
    Ok(Value::Verbatim(sections.iter().map(render).collect::<Vec<_>>().join("\r\n")))
}

fn local_section(section: &str, gateway: &Gateway) -> Fields {
    match section {
        "Server" => fields! {
            redis_version: REDIS_VERSION,
            dstore_version: env!("CARGO_PKG_VERSION"),
            redis_mode: "standalone",
            os: std::env::consts::OS,
            arch_bits: usize::BITS,
            process_id: std::process::id(),
            tcp_port: gateway.port,
            uptime_in_seconds: gateway.started.elapsed().as_secs(),
        },
        "Clients" => fields! {
            connected_clients: gateway.clients.lock().len(),
            maxclients: gateway.limits.max_clients,
            blocked_clients: 0,
        },
        "Memory" => {
            let bytes = resident_bytes().unwrap_or(gateway.buffered_bytes.get() as u64);
            fields! {
                used_memory: bytes,
                used_memory_human: format!("{:.2}M", bytes as f64 / f64::from(1 << 20)),
                mem_clients_normal: gateway.buffered_bytes.get(),
                maxmemory: 0,
                maxmemory_policy: "noeviction",
            }
        }
        "Persistence" => fields! { loading: 0 },
        "Stats" => fields! {
            total_connections_received: gateway.connections_received.get(),
            total_commands_processed: gateway.commands_processed.get(),
            rejected_connections: gateway.connections_rejected.get(),
            acl_access_denied_auth: gateway.logins_failed.get(),
        },
        "Replication" => fields! { role: "master", connected_slaves: 0 },
        _ => fields! { cluster_enabled: 0 },
    }
}

fn store_section(section: &str, status: &Status) -> Fields {
    if section == "Keyspace" {
        let tables = status.table_keys.iter().enumerate().filter(|(_, keys)| **keys > 0);
        // Keys with an expiry are not counted apart; parsers expect the fields.
        return tables
            .map(|(table, keys)| (format!("db{table}"), format!("keys={keys},expires=0,avg_ttl=0")))
            .collect();
    }
    fields! {
        dstore_cluster: status.cluster.as_deref().unwrap_or_default(),
        dstore_healthy: u8::from(status.healthy),
        dstore_available: u8::from(status.available),
        dstore_bricks: status.bricks.len(),
        dstore_bricks_online: status.bricks.iter().filter(|brick| brick.state == BrickState::Online).count(),
    }
}

pub fn time(_: &mut Session, _: &[Bytes]) -> Outcome {
    Ok(time_reply(unix_us()))
}

pub fn time_reply(unix_us: u64) -> Value {
    let parts = [unix_us / 1_000_000, unix_us % 1_000_000];
    Value::Array(parts.map(|part| Value::text(part.to_string())).into())
}

pub fn config(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    match &arguments[1..] {
        [verb, patterns @ ..] if is(verb, "get") && !patterns.is_empty() => {
            super::databases::check_patterns(patterns)?;
            let limits = session.gateway.limits;
            // In Redis's terms: every write is synced to a log before its reply.
            let settings = [
                ("appendonly", "yes".into()),
                ("appendfsync", "always".into()),
                ("save", String::new()),
                ("databases", TABLES.to_string()),
                ("maxclients", limits.max_clients.to_string()),
                ("maxmemory", "0".into()),
                ("maxmemory-policy", "noeviction".into()),
                ("port", session.gateway.port.to_string()),
                ("proto-max-bulk-len", limits.max_value.0.to_string()),
                ("timeout", "0".into()),
            ];
            let asked = |name: &str| {
                patterns.iter().any(|p| glob::matches(&p.to_ascii_lowercase(), name.as_bytes()))
            };
            let found = settings.into_iter().filter(|(name, _)| asked(name));
            Ok(Value::fields(found.map(|(name, value)| (name, Value::text(value)))))
        }
        [verb] if is(verb, "help") => help(&["CONFIG GET <pattern> [<pattern> ...]"]),
        [verb, ..] if is(verb, "set") => {
            Err(Failure::err("CONFIG SET is not supported; change the node's config file"))
        }
        _ => Err(Failure::subcommand("CONFIG", &arguments[1])),
    }
}
