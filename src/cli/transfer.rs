//! `restore` and `import`.

use std::path::{Path, PathBuf};

use clap::Args;
use futures_util::future::{FutureExt, join};

use super::follow::follow;
use super::progress::Progress;
use super::report::{failure, render, so_far};
use super::terminal::time;
use super::{Exit, Failure, Target, json, print};
use crate::config::Limits;
use crate::os::unix_us;
use crate::resp::remote::{ConnectError, RedisUrl, Remote};
use crate::security::foreign::ForeignTls;
use crate::transfer::follow::{Follower, Leftovers, Shared};
use crate::transfer::load::{Loader, Trees};
use crate::transfer::{Feed, Report, Stop, dump, file, live, on_thread};

#[derive(Args)]
struct Loading {
    /// Leave keys that exist as they are, rather than overwrite them
    #[arg(long)]
    keep_existing: bool,
    /// Only check the source, and report what would be taken
    #[arg(long)]
    dry_run: bool,
    /// Report in JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct RestoreArgs {
    /// A file from `dstore backup`
    file: PathBuf,
    #[command(flatten)]
    loading: Loading,
}

#[derive(Args)]
pub struct ImportArgs {
    /// A dump.rdb, or a redis://, rediss://, valkey:// or valkeys:// URL; a password is best given in REDISCLI_AUTH
    source: PathBuf,
    /// Attach as a replica, and apply every later write until Ctrl-C; switch the application over once the lag is 0
    #[arg(long, conflicts_with_all = ["keep_existing", "dry_run"])]
    follow: bool,
    /// With --follow, first delete the keys that the cluster has in those databases
    #[arg(long, requires = "follow")]
    replace: bool,
    /// With --follow, keep them, but for those that Redis has too
    #[arg(long, requires = "follow", conflicts_with = "replace")]
    merge: bool,
    #[command(flatten)]
    access: RedisAccess,
    #[command(flatten)]
    loading: Loading,
}

/// What a `redis://` URL does not say.
#[derive(Args)]
pub struct RedisAccess {
    /// For rediss://, the CAs to trust, or the server's own certificate
    #[arg(
        long,
        env = "SSL_CERT_FILE",
        value_name = "FILE",
        default_value = "/etc/ssl/certs/ca-certificates.crt"
    )]
    redis_ca: PathBuf,
    /// For rediss://, trust any certificate, and so anybody who is on the way to the server
    #[arg(long)]
    redis_insecure: bool,
    /// For a server that wants one, a client certificate
    #[arg(long, value_name = "FILE")]
    redis_cert: Option<PathBuf>,
    /// Its key [default: in the same file]
    #[arg(long, value_name = "FILE", requires = "redis_cert")]
    redis_key: Option<PathBuf>,
}

impl RedisAccess {
    pub fn url(text: &str) -> Result<RedisUrl, Failure> {
        let password = std::env::var("REDISCLI_AUTH").ok().filter(|text| !text.is_empty());
        RedisUrl::parse(text, password).map_err(Failure::usage)
    }

    pub async fn connect(&self, url: &RedisUrl) -> Result<Remote, ConnectError> {
        let key = self.redis_key.clone().or(self.redis_cert.clone());
        let trusted = (!self.redis_insecure).then(|| self.redis_ca.clone());
        Remote::connect(url, &ForeignTls { trusted, identity: self.redis_cert.clone().zip(key) })
            .await
    }
}

fn own_unix_ms() -> u64 {
    unix_us() / 1000
}

/// What a source needs to know of the cluster that it is loaded into.
struct Receiver<'a> {
    /// `None` in a pass that has not asked.
    cluster: Option<String>,
    unix_ms: &'a dyn Fn() -> u64,
}

impl Loading {
    /// Reads `source` through. With `writes`, its keys go into the cluster.
    async fn pass<T>(
        &self,
        doing: &str,
        writes: bool,
        source: impl AsyncFnOnce(Feed, Receiver<'_>) -> Result<T, Stop>,
    ) -> Result<(Report, T), Failure> {
        let (client, facts, cluster) =
            if writes || (self.dry_run && self.target.status().await.is_ok()) {
                let client = self.target.client().await?;
                let facts = client.facts().await?;
                let cluster = client.status().await?.cluster;
                (writes.then_some(client), Some(facts), cluster)
            } else {
                (None, None, None)
            };
        if self.dry_run && facts.is_none() {
            tracing::warn!("no cluster answers, so this goes by the default size limits");
        }
        let limits = facts.map_or_else(|| Limits::default().sizes(), |facts| facts.limits);
        let unix_ms = || facts.map_or_else(own_unix_ms, |facts| facts.unix_ms());
        let trees = match facts.filter(|facts| !facts.has_transactions) {
            None => Trees::Known,
            Some(facts) if facts.has_met_older => Trees::Unknown,
            Some(_) => Trees::InDoubt,
        };
        let loader =
            Loader { client, limits, trees, keep_existing: self.keep_existing, unix_ms: &unix_ms };
        let ((feed, batches), mut report, progress) =
            (Feed::new(), Report::default(), Progress::new());
        let show = |done, report: &Report| {
            progress.show(if writes { "loading" } else { "checking" }, done, || so_far(report));
        };
        let (loaded, read) = join(
            loader.load(batches, &mut report, show),
            source(feed, Receiver { cluster, unix_ms: &unix_ms }),
        )
        .await;
        let written = (writes && (loaded.is_err() || report.keys() > 0)).then_some(report.keys());
        Ok((report, loaded.and(read).map_err(|stop| failure(doing, written, stop))?))
    }

    /// Checks all of a file, and only then loads it. `source` is told the time.
    async fn passes<T>(
        &self,
        doing: &str,
        source: impl AsyncFn(Feed, u64) -> Result<T, Stop>,
    ) -> Result<(Report, T), Failure> {
        let checked = self
            .pass(doing, false, async |feed, into| source(feed, (into.unix_ms)()).await)
            .await?;
        if self.dry_run {
            Ok(checked)
        } else {
            self.pass(doing, true, async |feed, into| source(feed, (into.unix_ms)()).await).await
        }
    }

    fn report(&self, verb: &str, report: &Report) -> Result<(), Failure> {
        print(if self.json {
            json(report)
        } else {
            render(if self.dry_run { "would load" } else { verb }, report)
        })
    }
}

pub async fn restore(RestoreArgs { file, loading }: RestoreArgs) -> Result<(), Failure> {
    let doing = format!("restore {}", file.display());
    let file = file::open(&file).map_err(|stop| failure(&doing, None, stop))?;
    let read = async |feed, _| {
        let file = file.try_clone()?;
        on_thread(async || file::read(file, feed).await).await
    };
    let (report, began_ms) = loading.passes(&doing, read).await?;
    if !loading.json {
        print(format!("the backup is of {}\n", time(began_ms)))?;
    }
    loading.report("restored", &report)?;
    match report.left_out.is_empty() {
        true => Ok(()),
        false => Err(Failure(
            Exit::Negative,
            "not all keys were restored; raise limits.max_key, limits.max_value or brick.record_size, or finish an upgrade, and run it again".into(),
        )),
    }
}

fn looks_like_a_server(source: &Path) -> bool {
    let port = source.to_str().and_then(|text| text.rsplit_once(':'));
    port.is_some_and(|(_, port)| port.parse::<u16>().is_ok())
}

pub async fn import(args: ImportArgs) -> Result<(), Failure> {
    let ImportArgs { source, access, loading, follow: follows, replace, merge } = args;
    let (mut report, left_out) = match source.to_str().filter(|text| text.contains("://")) {
        Some(url) if follows => {
            let (url, client) = (RedisAccess::url(url)?, loading.target.client().await?);
            let (connect, shared) = (&|| access.connect(&url).boxed_local(), &Shared::default());
            let leftovers = match (replace, merge) {
                (true, _) => Leftovers::Delete,
                (_, true) => Leftovers::Keep,
                _ => Leftovers::Refuse,
            };
            let follower = Follower { connect, client, only: url.database, leftovers, shared };
            return follow(follower, &format!("follow {url}"), loading.json).await;
        }
        None if follows => {
            return Err(Failure::usage("only a server can be followed; write redis://HOST:PORT"));
        }
        Some(url) => {
            let url = RedisAccess::url(url)?;
            let read = async |feed, into: Receiver<'_>| {
                let connect = async || access.connect(&url).await;
                live::read(connect, url.database, into.cluster.as_deref(), feed, into.unix_ms).await
            };
            loading.pass(&format!("import {url}"), !loading.dry_run, read).await?
        }
        None if !source.exists() && looks_like_a_server(&source) => {
            let why = "there is no such file; for a server, write redis://HOST:PORT";
            return Err(Failure::usage(format!("cannot import it: {why}")));
        }
        None => {
            let doing = format!("import {}", source.display());
            let opened = dump::refuse_directory(&source)
                .map_err(Stop::from)
                .and_then(|()| file::open(&source));
            opened.map_err(|stop| failure(&doing, None, stop))?;
            let read = async |feed, now_ms| {
                let path = source.clone();
                on_thread(async move || dump::read(&path, now_ms, feed).await).await
            };
            loading.passes(&doing, read).await?
        }
    };
    report.absorb(left_out);
    loading.report("imported", &report)
}
