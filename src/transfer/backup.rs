//! Writes all keys of a cluster to a file: a backup of our own, or a dump for Redis.

use std::io::BufWriter;
use std::path::Path;

use futures_util::future::join;
use tokio::sync::mpsc;

use super::archive::{MAGIC, Writer};
use super::export::export;
use super::file::{Destination, FileKind};
use super::moment::{Moment, MomentError};
use super::walk::walk;
use super::{Batch, Content, Feed, Item, Report, Stop, on_thread};
use crate::Client;
use crate::actors::beacon::ClusterView;
use crate::rdb::{Dialect, EncodeError, Listpacks, Name, Output};

/// It starts over this often if too many bricks restart meanwhile.
const MAX_RESTARTS: usize = 2;
const BACKUP: FileKind = FileKind { name: "a backup", marks: &[MAGIC] };
const DUMP: FileKind = FileKind {
    name: "an export",
    marks: &[Dialect::Redis7.mark(), Dialect::Redis74.mark(), Dialect::Valkey9.mark()],
};

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Backup,
    /// Without a dialect, the oldest of Redis that can hold the data.
    Dump(Option<Dialect>, Option<Listpacks>),
}

pub struct Saved {
    pub report: Report,
    /// The moment that it is of.
    pub unix_ms: u64,
    pub form: Form,
}

pub struct Job<'a> {
    pub client: &'a Client,
    pub view: &'a ClusterView,
    pub path: &'a Path,
    pub progress: &'a dyn Fn(f64, &Report),
}

impl Job<'_> {
    /// The file appears whole, or not at all.
    pub async fn save(&self, mut form: Form) -> Result<Saved, Stop> {
        let mut restarts = 0;
        loop {
            let kind = if form == Form::Backup { BACKUP } else { DUMP };
            let destination = Destination::create(self.path, kind)?;
            let can_restart = destination.is_draft();
            match self.attempt(destination, form).await {
                Err(Stop::Encode(EncodeError::FieldsExpire))
                    if can_restart && let Form::Dump(None, listpacks) = form =>
                {
                    form = Form::Dump(Some(Dialect::Redis74), listpacks);
                }
                Err(Stop::Moment(MomentError::Lost(why)))
                    if can_restart && restarts < MAX_RESTARTS =>
                {
                    tracing::warn!("starting over, since too few bricks have the moment: {why}");
                    restarts += 1;
                }
                outcome => return outcome,
            }
        }
    }

    async fn attempt(&self, destination: Destination, form: Form) -> Result<Saved, Stop> {
        let Job { client, view, progress, .. } = *self;
        let facts = async || client.facts().await.map_err(Stop::Cluster);
        let moment = match facts().await? {
            facts if facts.has_met_older && !facts.has_transactions => None,
            _ => Some(Moment::take(client, view).await?),
        };
        let (facts, (feed, batches)) = (facts().await?, Feed::new());
        let unix_ms = moment.as_ref().map_or(facts.unix_ms(), |moment| moment.time.early_ms());
        let file = match form {
            Form::Backup => {
                File::Backup(Writer::new(destination, unix_ms, facts.has_transactions)?)
            }
            Form::Dump(dialect, listpacks) => {
                let dialect = dialect.unwrap_or(Dialect::Redis7);
                File::Dump(Output::begin_file(BufWriter::new(destination), dialect, listpacks)?)
            }
        };
        let reading = async {
            match &moment {
                Some(moment) => moment.during(export(moment, feed, progress)).await,
                None => walk(client, feed, progress).await,
            }
        };
        let writing = on_thread(async move || file.fill(batches, unix_ms).await);
        let (file, report) = join(writing, reading).await;
        let (file, report) = (file?, report?);
        on_thread(async || Ok(file.finish()?.complete()?)).await?;
        Ok(Saved { report, unix_ms, form })
    }
}

enum File {
    Backup(Writer<Destination>),
    Dump(Output<BufWriter<Destination>>),
}

impl File {
    async fn fill(mut self, mut batches: mpsc::Receiver<Batch>, now_ms: u64) -> Result<File, Stop> {
        while let Some(batch) = batches.recv().await {
            for item in &batch.items {
                match &mut self {
                    File::Backup(writer) => writer.add(item)?,
                    File::Dump(output) => add_to_dump(output, item, now_ms)?,
                }
            }
        }
        Ok(self)
    }

    fn finish(self) -> std::io::Result<Destination> {
        match self {
            File::Backup(writer) => writer.finish(),
            File::Dump(output) => Ok(output.end_file()?.into_inner()?),
        }
    }
}

fn add_to_dump(
    output: &mut Output<BufWriter<Destination>>,
    Item { table, key, content }: &Item,
    now_ms: u64,
) -> Result<(), EncodeError> {
    let name = Some(Name { database: *table, key, expires_at_ms: content.expires_at_ms() });
    match content {
        Content::Plain(entry) => output.plain(name, entry),
        Content::Collection(all) => output.collection(name, all.kind, || all.items.items(), now_ms),
    }
}
