//! `INFO`. A field that DStore has no true value for is left out.

use std::fmt::Write;

use bytes::Bytes;

use super::executor::Executor;
use super::identity::{Ends, Identity};
use crate::actors::pubsub::ListTopics;
use crate::os::{self, resident_bytes};
use crate::protocol::gateway::TopicKind;
use crate::protocol::status::{BrickState, Status};
use crate::resp::commands::names::NAMES;
use crate::resp::commands::server::REDIS_VERSION;
use crate::resp::wire::Value;

const SECTIONS: [&str; 12] = [
    "Server",
    "Clients",
    "Memory",
    "Persistence",
    "Stats",
    "Replication",
    "CPU",
    "Commandstats",
    "Errorstats",
    "Cluster",
    "DStore",
    "Keyspace",
];

type Fields = Vec<(String, String)>;

macro_rules! fields {
    ($($name:ident: $value:expr),* $(,)?) => { vec![$((stringify!($name).to_owned(), $value.to_string())),*] };
}

/// Succeeds whatever the state of the bricks: clients call it when they connect.
pub async fn info(executor: &Executor, ends: &Ends, asked: &[Bytes]) -> Value {
    let has = |name: &str| asked.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let (wants_all, wants_usual) =
        (has("all") || has("everything"), asked.is_empty() || has("default"));
    let is_wanted =
        |section: &&str| wants_all || has(section) || (wants_usual && *section != "Commandstats");
    let needs_status = ["DStore", "Keyspace"].iter().any(is_wanted);
    let status = if needs_status { executor.client.status().await.ok() } else { None };
    let mut sections = Vec::new();
    for title in SECTIONS.into_iter().filter(is_wanted) {
        let fields = match (title, &status) {
            ("DStore", Some(status)) => cluster_section(status),
            ("Keyspace", Some(status)) => keyspace_section(status),
            ("DStore" | "Keyspace", None) => continue,
            ("Stats", _) => stats_section(executor).await,
            ("Replication", _) => replication_section(executor).await,
            _ => local_section(title, executor, ends),
        };
        sections.push(fields.iter().fold(format!("# {title}\r\n"), |mut text, (name, value)| {
            let _ = write!(text, "{name}:{value}\r\n");
            text
        }));
    }
    Value::Verbatim(sections.join("\r\n"))
}

fn count_clients(executor: &Executor, counts: impl Fn(&Identity) -> bool) -> usize {
    executor.clients.lock().values().filter(|client| counts(&client.lock())).count()
}

fn local_section(section: &str, executor: &Executor, ends: &Ends) -> Fields {
    let uptime = executor.started.elapsed().as_secs();
    match section {
        "Server" => fields! {
            redis_version: REDIS_VERSION,
            dstore_version: env!("CARGO_PKG_VERSION"),
            redis_mode: ends.mode(),
            os: std::env::consts::OS,
            arch_bits: usize::BITS,
            process_id: std::process::id(),
            run_id: sha1_smol::Sha1::from(executor.seed.to_be_bytes()).digest(),
            tcp_port: executor.port,
            server_time_usec: executor.unix_us(),
            uptime_in_seconds: uptime,
            uptime_in_days: uptime / 86_400,
        },
        "Clients" => fields! {
            connected_clients: count_clients(executor, |_| true),
            maxclients: executor.limits.max_clients,
            blocked_clients: executor.blocked.load(std::sync::atomic::Ordering::Relaxed),
            tracking_clients: 0,
            pubsub_clients: count_clients(executor, |client| client.subscriptions != [0; 3]),
        },
        "Memory" => {
            let bytes = resident_bytes().unwrap_or(executor.memory.used() as u64);
            fields! {
                used_memory: bytes,
                used_memory_human: format!("{:.2}M", bytes as f64 / f64::from(1 << 20)),
                used_memory_rss: bytes,
                mem_clients_normal: executor.memory.used() + executor.node().map_or(0, |node| node.backlog.bytes()),
                maxmemory: 0,
                maxmemory_policy: "noeviction",
            }
        }
        // In Redis's terms: every write is synced to a log before its reply, and there are no dumps.
        "Persistence" => fields! {
            loading: 0,
            async_loading: 0,
            rdb_changes_since_last_save: 0,
            rdb_bgsave_in_progress: 0,
            aof_enabled: 1,
            aof_rewrite_in_progress: 0,
            aof_rewrite_scheduled: 0,
        },
        "CPU" => {
            let Some([own, children]) = os::cpu_times() else { return Vec::new() };
            let [own, children] =
                [own, children].map(|times| times.map(|time| format!("{:.6}", time.as_secs_f64())));
            fields! {
                used_cpu_sys: own[1],
                used_cpu_user: own[0],
                used_cpu_sys_children: children[1],
                used_cpu_user_children: children[0],
            }
        }
        "Commandstats" => commands_section(executor),
        "Errorstats" => {
            let errors = executor.counters.errors().into_iter();
            errors
                .map(|(code, count)| (format!("errorstat_{code}"), format!("count={count}")))
                .collect()
        }
        _ => fields! { cluster_enabled: u8::from(ends.is_cluster) },
    }
}

async fn stats_section(executor: &Executor) -> Fields {
    let counters = &executor.counters;
    let [commands, input, output] = counters.rates();
    let mut fields = fields! {
        total_connections_received: counters.connections.recent(),
        total_commands_processed: counters.commands.recent(),
        instantaneous_ops_per_sec: commands.round(),
        total_net_input_bytes: counters.input_bytes.recent(),
        total_net_output_bytes: counters.output_bytes.recent(),
        instantaneous_input_kbps: format!("{:.2}", input / 1024.0),
        instantaneous_output_kbps: format!("{:.2}", output / 1024.0),
        rejected_connections: counters.rejected.recent(),
        evicted_keys: 0,
        keyspace_hits: counters.hits.recent(),
        keyspace_misses: counters.misses.recent(),
        total_error_replies: counters.error_replies.recent(),
        acl_access_denied_auth: counters.failed_logins.recent(),
        dstore_access_denied: counters.denied.recent(),
        dstore_published_messages: counters.published.recent(),
    };
    let kinds = [
        ("pubsub_channels", TopicKind::Channel),
        ("pubsub_patterns", TopicKind::Pattern),
        ("pubsubshard_channels", TopicKind::Shard),
    ];
    for (field, kind) in kinds {
        if let Ok(node) = executor.node()
            && let Ok(names) = node.pubsub.ask(|done| ListTopics(kind, done)).await
        {
            fields.push((field.into(), names.len().to_string()));
        }
    }
    fields
}

/// No Redis follows this node, and every node takes writes.
async fn replication_section(executor: &Executor) -> Fields {
    let mut fields = fields! {
        role: "master",
        connected_slaves: 0,
        master_failover_state: "no-failover",
        master_repl_offset: 0,
        repl_backlog_active: 0,
    };
    if let Some(quorum) = executor.client.facts().await.ok().and_then(|facts| facts.quorum) {
        fields.extend(
            fields! { dstore_copies: quorum.replicas(), dstore_write_threshold: quorum.write() },
        );
    }
    fields
}

fn commands_section(executor: &Executor) -> Fields {
    let mut fields = Fields::new();
    for name in NAMES.iter() {
        let totals = executor.counters.of(name);
        let [calls, usec, rejected, failed] =
            [&totals.calls, &totals.microseconds, &totals.rejected, &totals.failed]
                .map(|total| total.recent());
        let mean = usec as f64 / calls.max(1) as f64;
        let figures = format!(
            "calls={calls},usec={usec},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
        );
        fields.extend((calls + rejected > 0).then(|| (format!("cmdstat_{}", name.text), figures)));
    }
    fields
}

fn keyspace_section(status: &Status) -> Fields {
    let counts = status.table_keys.iter().zip(&status.table_expiring_keys).enumerate();
    // Redis has 0 for a mean time to live that it has not estimated.
    let line = |(table, (keys, expiring))| {
        (format!("db{table}"), format!("keys={keys},expires={expiring},avg_ttl=0"))
    };
    counts.filter(|(_, (keys, _))| **keys > 0).map(line).collect()
}

fn cluster_section(status: &Status) -> Fields {
    fields! {
        dstore_cluster: status.cluster.as_deref().unwrap_or_default(),
        dstore_healthy: u8::from(status.healthy),
        dstore_available: u8::from(status.available),
        dstore_bricks: status.bricks.len(),
        dstore_bricks_online: status.bricks.iter().filter(|brick| brick.state == BrickState::Online).count(),
    }
}
