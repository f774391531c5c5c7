//! `/metrics`. A node tells in detail of its own brick alone, so that a cluster's series can be summed.

use std::fmt;

use actix_web::{HttpResponse, web};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use super::{Console, Scope};
use crate::protocol::recovery::Cause;
use crate::{BackupStatus, BrickState, BrickStatus, CallStatistics, QueueStatistics};

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Sample {
    Number(f64),
    Latencies(Box<CallStatistics>),
}

#[derive(Debug)]
struct Family {
    kind: MetricType,
    name: &'static str,
    help: &'static str,
    samples: Vec<(Labels, Sample)>,
}

#[derive(Debug, Default)]
struct Families(Vec<Family>);

impl Collector for Families {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for Family { kind, name, help, samples } in &self.0 {
            let name = format!("dstore_{name}");
            let mut family = encoder.encode_descriptor(&name, help, None, *kind)?;
            for (labels, sample) in samples {
                let mut metric = family.encode_family(labels)?;
                match (sample, kind) {
                    (Sample::Number(count), Counter) => {
                        metric.encode_counter::<NoLabelSet, _, u64>(count, None)?
                    }
                    (Sample::Number(level), _) => metric.encode_gauge(level)?,
                    (Sample::Latencies(calls), _) => {
                        let bounds = CallStatistics::BOUNDS_US.map(|bound| bound as f64 / 1e6);
                        // From another process, and about to be summed.
                        let counts = calls.latencies.map(|count| count.min(u64::MAX >> 8));
                        let buckets: Vec<_> = bounds.into_iter().zip(counts).collect();
                        let seconds = calls.total_us as f64 / 1e6;
                        metric.encode_histogram::<NoLabelSet>(
                            seconds,
                            counts.iter().sum(),
                            &buckets,
                            None,
                        )?;
                    }
                }
            }
        }
        Ok(())
    }
}

/// Adds the samples of one brick, or of the node.
struct Sampler<'a>(&'a mut Families, Labels);

impl Sampler<'_> {
    fn add(
        &mut self,
        kind: MetricType,
        name: &'static str,
        help: &'static str,
        more: &[(&'static str, &str)],
        sample: Sample,
    ) {
        let families = &mut self.0.0;
        let index = families.iter().position(|family| family.name == name).unwrap_or_else(|| {
            families.push(Family { kind, name, help, samples: Vec::new() });
            families.len() - 1
        });
        let labels =
            self.1.iter().cloned().chain(more.iter().map(|&(label, text)| (label, text.into())));
        families[index].samples.push((labels.collect(), sample));
    }

    fn gauge(&mut self, name: &'static str, help: &'static str, level: impl Into<Option<f64>>) {
        level
            .into()
            .into_iter()
            .for_each(|level| self.add(Gauge, name, help, &[], Sample::Number(level)));
    }

    fn count(
        &mut self,
        name: &'static str,
        help: &'static str,
        more: &[(&'static str, &str)],
        count: u64,
    ) {
        self.add(Counter, name, help, more, Sample::Number(count as f64));
    }

    fn node(&mut self, console: &Console) {
        let (version, counts) =
            ([("version", env!("CARGO_PKG_VERSION"))], console.gateway.counts());
        self.add(
            Gauge,
            "build_info",
            "The release that this node runs.",
            &version,
            Sample::Number(1.0),
        );
        self.gauge("redis_clients", "Open Redis connections.", counts.clients as f64);
        self.count("redis_connections", "Redis connections made.", &[], counts.connections as u64);
        self.count(
            "redis_rejected_connections",
            "Connections over limits.max_clients.",
            &[],
            counts.rejected as u64,
        );
        for &(limit, clients) in &counts.dropped {
            let help = "Redis clients that were dropped, by the limit that they met.";
            self.count("redis_dropped_clients", help, &[("limit", limit)], clients as u64);
        }
        self.count("redis_failed_logins", "Wrong passwords.", &[], counts.failed_logins as u64);
        self.count("redis_commands", "Redis commands read.", &[], counts.commands as u64);
        let expiry =
            console.credentials.certificates.as_ref().map(|known| known.expires_at() as f64);
        self.gauge(
            "certificate_expiry_timestamp_seconds",
            "When this node's certificate expires.",
            expiry,
        );
    }

    fn brick(&mut self, brick: &BrickStatus) {
        let is_quarantined = f64::from(brick.state == BrickState::Quarantined);
        self.gauge("brick_quarantined", "Whether it is kept down.", is_quarantined);
        self.gauge("brick_keys", "Stored keys, expired ones included.", brick.keys as f64);
        self.gauge("brick_share_ratio", "The fraction of all keys that it holds.", brick.share);
        self.gauge(
            "brick_behind_keys",
            "Replica lag: keys that it lacks the newest version of.",
            brick.behind.map(|keys| keys as f64),
        );
        self.gauge("brick_data_bytes", "The size of its keys and values.", brick.bytes as f64);
        self.gauge(
            "brick_disk_free_bytes",
            "The room on its disk.",
            brick.free_bytes.map(|bytes| bytes as f64),
        );
        self.gauge(
            "brick_disk_full",
            "Whether it refuses writes for want of space.",
            f64::from(brick.full),
        );
        self.gauge(
            "brick_anomaly_score",
            "Its statistics that are unlike the others'.",
            brick.anomaly_score as f64,
        );
        self.gauge(
            "brick_anomaly_threshold",
            "The score from which it may be rebooted.",
            brick.anomaly_threshold as f64,
        );
        self.gauge(
            "brick_clock_skew_seconds",
            "Its clock against the cluster's.",
            brick.clock_skew_ms as f64 / 1e3,
        );
        for cause in Cause::NAMES {
            let count = brick.restart_causes.get(cause).copied().unwrap_or(0);
            self.count("brick_restarts", "Restarts by its node.", &[("cause", cause)], count);
        }
        if let Some(statistics) = &brick.statistics {
            self.gauge(
                "brick_memory_bytes",
                "The resident memory of its process.",
                statistics.memory_bytes as f64,
            );
            ["read", "ts", "put"]
                .into_iter()
                .zip(statistics.queues())
                .for_each(|(name, queue)| self.queue(name, queue));
        }
        for (kind, count) in
            [("read", brick.traffic.read_repairs), ("background", brick.traffic.background_repairs)]
        {
            self.count("repairs", "Keys brought up to date.", &[("kind", kind)], count);
        }
        for (call, calls) in brick.traffic.calls() {
            let CallStatistics { ok, invalid, unavailable, unknown, .. } = *calls;
            for (outcome, count) in [
                ("ok", ok),
                ("invalid", invalid),
                ("unavailable", unavailable),
                ("unknown", unknown),
            ] {
                self.count(
                    "calls",
                    "Calls that its node has made for clients.",
                    &[("call", call), ("outcome", outcome)],
                    count,
                );
            }
            let latencies = Sample::Latencies(Box::new(calls.clone()));
            self.add(
                Histogram,
                "call_duration_seconds",
                "How long those calls took.",
                &[("call", call)],
                latencies,
            );
        }
    }

    fn queue(&mut self, name: &str, queue: &QueueStatistics) {
        let (labels, seconds) = ([("queue", name)], |us: u64| Sample::Number(us as f64 / 1e6));
        self.add(
            Gauge,
            "brick_queue_depth",
            "Requests waiting or being worked on.",
            &labels,
            Sample::Number(queue.length as f64),
        );
        self.count(
            "brick_requests",
            "Requests answered, for all clients.",
            &labels,
            queue.successes,
        );
        self.count(
            "brick_shed_requests",
            "Requests refused by a full queue.",
            &labels,
            queue.drops,
        );
        self.add(
            Counter,
            "brick_wait_seconds",
            "The time that requests have waited.",
            &labels,
            seconds(queue.total_delay_us),
        );
        self.add(
            Counter,
            "brick_work_seconds",
            "The time that requests have been worked on.",
            &labels,
            seconds(queue.total_latency_us),
        );
    }
}

pub async fn serve(console: web::Data<Console>) -> HttpResponse {
    let (status, mut families) = (console.node.status(), Families::default());
    let mut node = Sampler(&mut families, Vec::new());
    node.gauge(
        "cluster_available",
        "Whether this node can read and write every key.",
        f64::from(status.available),
    );
    node.gauge(
        "cluster_healthy",
        "Whether every copy is online, and nothing moves.",
        f64::from(status.healthy),
    );
    node.gauge(
        "cluster_needs_person",
        "The things that the cluster cannot mend by itself.",
        status.needs_person.len() as f64,
    );
    node.gauge(
        "cluster_moving_ratio",
        "Copies of the keyspace yet to be moved or rebuilt.",
        status.moving,
    );
    node.gauge(
        "cluster_disk_fill_ratio",
        "How full the fullest disk would be with the keys spread at their best.",
        status.disk_fill,
    );
    node.gauge(
        "cluster_overload_ratio",
        "The share of the last minute in which the median brick could not keep up.",
        status.overload,
    );
    let seconds =
        |of: fn(&BackupStatus) -> u64| status.backup.as_ref().map(|it| of(it) as f64 / 1e3);
    node.gauge(
        "backup_age_seconds",
        "The age of the last good backup; or while there is none, the time since the first was due.",
        seconds(|backup| backup.age_ms),
    );
    node.gauge("backup_interval_seconds", "How often one is due.", seconds(|it| it.every_ms));
    node.gauge(
        "steward",
        "Whether this node runs the transactions.",
        f64::from(status.steward.as_deref() == Some(console.node.name())),
    );
    node.node(&console);
    for brick in &status.bricks {
        let mut sampler = Sampler(&mut families, vec![("brick", brick.name.clone())]);
        sampler.gauge(
            "brick_online",
            "Whether it serves, as this node sees it.",
            f64::from(brick.state == BrickState::Online),
        );
        if console.scope == Scope::Cluster || brick.name == console.node.name() {
            sampler.brick(brick);
        }
    }
    let (mut registry, mut text) = (Registry::default(), String::new());
    registry.register_collector(Box::new(families));
    match prometheus_text::encode(&mut text, &registry) {
        Ok(()) => {
            HttpResponse::Ok().content_type("text/plain; version=0.0.4; charset=utf-8").body(text)
        }
        Err(_) => HttpResponse::InternalServerError().finish(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_within_its_label() {
        let (mut families, mut registry, mut text) =
            (Families::default(), Registry::default(), String::new());
        Sampler(&mut families, vec![("brick", "a\"} 1\nb\\".into())]).gauge("x", "X.", 2.0);
        registry.register_collector(Box::new(families));
        prometheus_text::encode(&mut text, &registry).unwrap();
        assert!(text.contains(r#"dstore_x{brick="a\"} 1\nb\\"} 2"#), "{text}");
    }
}
