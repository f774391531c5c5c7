//! `INFO` and `CONFIG GET`: what clients and tools ask about a server.

use std::fmt::Write;

use bytes::Bytes;

use super::executor::Executor;
use crate::client::Client;
use crate::os::resident_bytes;
use crate::protocol::TABLES;
use crate::protocol::status::{BrickState, Status};
use crate::resp::wire::Value;
use crate::types::glob;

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
pub async fn info(executor: &Executor, client: &Client, asked: &[Bytes]) -> Value {
    let has = |name: &str| asked.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = asked.is_empty() || ["all", "default", "everything"].into_iter().any(has);
    let wanted = |section: &&str| wants_all || has(section);
    let mut sections: Vec<_> = LOCAL_SECTIONS
        .into_iter()
        .filter(wanted)
        .map(|s| (s, local_section(s, executor)))
        .collect();
    if STORE_SECTIONS.iter().any(wanted)
        && let Ok(status) = client.status().await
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
    Value::Verbatim(sections.iter().map(render).collect::<Vec<_>>().join("\r\n"))
}

fn local_section(section: &str, executor: &Executor) -> Fields {
    match section {
        "Server" => fields! {
            redis_version: REDIS_VERSION,
            dstore_version: env!("CARGO_PKG_VERSION"),
            redis_mode: "standalone",
            os: std::env::consts::OS,
            arch_bits: usize::BITS,
            process_id: std::process::id(),
            tcp_port: executor.port,
            uptime_in_seconds: executor.started.elapsed().as_secs(),
        },
        "Clients" => fields! {
            connected_clients: executor.clients.lock().len(),
            maxclients: executor.limits.max_clients,
            blocked_clients: 0,
        },
        "Memory" => {
            let bytes = resident_bytes().unwrap_or(executor.memory.used() as u64);
            fields! {
                used_memory: bytes,
                used_memory_human: format!("{:.2}M", bytes as f64 / f64::from(1 << 20)),
                mem_clients_normal: executor.memory.used(),
                maxmemory: 0,
                maxmemory_policy: "noeviction",
            }
        }
        "Persistence" => fields! { loading: 0 },
        "Stats" => fields! {
            total_connections_received: executor.counters.connections.get(),
            total_commands_processed: executor.counters.commands.get(),
            rejected_connections: executor.counters.rejected.get(),
            acl_access_denied_auth: executor.counters.failed_logins.get(),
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

pub fn config(executor: &Executor, patterns: &[Bytes]) -> Value {
    let limits = executor.limits;
    // In Redis's terms: every write is synced to a log before its reply.
    let settings = [
        ("appendonly", "yes".into()),
        ("appendfsync", "always".into()),
        ("save", String::new()),
        ("databases", TABLES.to_string()),
        ("maxclients", limits.max_clients.to_string()),
        ("maxmemory", "0".into()),
        ("maxmemory-policy", "noeviction".into()),
        ("port", executor.port.to_string()),
        ("proto-max-bulk-len", limits.max_value.0.to_string()),
        ("timeout", "0".into()),
    ];
    let asked = |name: &str| {
        patterns.iter().any(|p| glob::matches(&p.to_ascii_lowercase(), name.as_bytes()))
    };
    let found = settings.into_iter().filter(|(name, _)| asked(name));
    Value::fields(found.map(|(name, value)| (name, Value::text(value))))
}
