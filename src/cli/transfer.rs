//! `backup`, `restore` and `import`.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::Args;
use futures_util::future::join;

use super::progress::Progress;
use super::terminal::{counted, printable, time};
use super::{Exit, Failure, Target, json, print};
use crate::config::Limits;
use crate::os::unix_us;
use crate::resp::remote::{ConnectError, RedisUrl, Remote};
use crate::security::foreign::ForeignTls;
use crate::transfer::archive::Writer;
use crate::transfer::export::export;
use crate::transfer::file::{self, Destination};
use crate::transfer::load::Loader;
use crate::transfer::{Feed, Report, Stop, dump, live, on_thread};

#[derive(Args)]
pub struct BackupArgs {
    /// The file, which replaces an earlier backup once it is complete; or - for standard output
    file: PathBuf,
    /// Report in JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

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

/// `doing` is such as "restore x". `written` is how many keys have been, if any may have.
fn failure(doing: &str, written: Option<u64>, stop: Stop) -> Failure {
    let exit = if matches!(stop, Stop::Cluster(_)) { Exit::Unavailable } else { Exit::Usage };
    let (exit, message) = match written {
        None => (exit, format!("cannot {doing}: {stop}")),
        Some(keys) => (
            Exit::Unknown,
            format!(
                "cannot {doing}: {stop}; {keys} keys were written, and it is safe to run again"
            ),
        ),
    };
    Failure(exit, printable(&message))
}

fn so_far(report: &Report) -> String {
    format!("{}, {}", counted(report.keys(), "key", "keys"), ByteSize(report.bytes))
}

fn render(verb: &str, report: &Report) -> String {
    let Report { strings, hashes, expired, kept, .. } = *report;
    let (strings, hashes) =
        (counted(strings, "string", "strings"), counted(hashes, "hash", "hashes"));
    let mut text = format!("{verb} {}: {strings} and {hashes}\n", so_far(report));
    for (count, what) in [(expired, "had expired"), (kept, "existed, and were kept as they are")] {
        if count > 0 {
            text += &format!("{count} more {what}\n");
        }
    }
    for (what, left_out) in &report.left_out {
        let example = Some(&left_out.example).filter(|key| !key.is_empty());
        let example = example.map(|key| format!(", such as \"{key}\"")).unwrap_or_default();
        text += &format!("NOT TAKEN: {what}: {}{example}\n", left_out.keys);
    }
    report.warnings.iter().for_each(|warning| text += &format!("WARNING: {warning}\n"));
    text
}

pub async fn backup(args: BackupArgs) -> Result<(), Failure> {
    let to_stdout = file::is_stdout(&args.file);
    if to_stdout && std::io::stdout().is_terminal() {
        return Err(Failure::usage("a backup is not text; name a file, or redirect the output"));
    }
    let fail = |stop| failure(&format!("back up to {}", args.file.display()), None, stop);
    let client = args.target.client().await?;
    let destination = Destination::create(&args.file).map_err(|error| fail(error.into()))?;
    let (began_ms, (feed, mut batches)) = (client.facts().await?.unix_ms(), Feed::new());
    let writing = on_thread(async move || {
        let (mut writer, mut report, progress) =
            (Writer::new(destination, began_ms)?, Report::default(), Progress::new());
        while let Some(batch) = batches.recv().await {
            batch
                .items
                .iter()
                .try_for_each(|item| writer.add(item).map(|()| report.count(item)))?;
            progress.show("backing up", batch.done, || so_far(&report));
        }
        Ok((writer, report))
    });
    let (written, exported) = join(writing, export(&client, feed)).await;
    let (writer, report) = written.map_err(fail)?;
    exported.and_then(|()| Ok(writer.finish()?.complete()?)).map_err(fail)?;
    let text = if args.json { json(&report) } else { render("backed up", &report) };
    if to_stdout {
        let _ = std::io::stderr().write_all(text.as_bytes());
        return Ok(());
    }
    print(text)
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
        let loader =
            Loader { client, limits, keep_existing: self.keep_existing, unix_ms: &unix_ms };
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
        print(format!("the backup began at {}\n", time(began_ms)))?;
    }
    loading.report("restored", &report)?;
    match report.left_out.is_empty() {
        true => Ok(()),
        false => Err(Failure(
            Exit::Negative,
            "not all keys were restored; raise limits.max_key, limits.max_value or brick.record_size, and run it again".into(),
        )),
    }
}

fn looks_like_a_server(source: &Path) -> bool {
    let port = source.to_str().and_then(|text| text.rsplit_once(':'));
    port.is_some_and(|(_, port)| port.parse::<u16>().is_ok())
}

pub async fn import(ImportArgs { source, access, loading }: ImportArgs) -> Result<(), Failure> {
    let (mut report, left_out) = match source.to_str().filter(|text| text.contains("://")) {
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
