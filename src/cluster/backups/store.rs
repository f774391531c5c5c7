//! Takes one scheduled backup: writes it, checks it, sends it on, and removes the oldest.

use std::fs;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use bytesize::ByteSize;
use tokio::time::sleep;

use crate::Client;
use crate::actors::beacon::ClusterView;
use crate::cluster::operator_command::{self, CommandError};
use crate::config::BackupConfig;
use crate::protocol::status::Backup;
use crate::transfer::archive::Reader;
use crate::transfer::backup::{Form, Job, Saved};
use crate::transfer::{Stop, on_thread};

/// A command may take this long, or as long as it is until the next backup.
const COMMAND_TIME: Duration = Duration::from_secs(3600);
/// A backup leaves so much of its disk free, or one part in so many of a small one.
const SPARE_BYTES: u64 = 1 << 30;
const SMALL_DISK_PARTS: u64 = 20;
const MEASURE_EVERY: Duration = Duration::from_millis(100);
/// The end of the name of the directory that a backup is in until it is good.
const STAGE: &str = "next.partial";
const END: &str = ".backup";
/// The end of the year 9999.
const LAST_MS: u64 = 253_402_300_799_000;

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("cannot use {}: {error}", dir.display())]
    Dir { dir: PathBuf, error: io::Error },
    #[error("cannot write {}: {stop}", path.display())]
    Write { path: PathBuf, stop: Stop },
    #[error("it would leave less than {spare} free in {}; make room, or set backup.dir to another disk", dir.display())]
    NoRoom { dir: PathBuf, spare: ByteSize },
    #[error("it fails its check: {0}")]
    Check(Stop),
    #[error("it has {read} keys when it is read back, and not {written}")]
    Count { read: u64, written: u64 },
    #[error("it would lack some keys: {0}")]
    Incomplete(String),
    #[error("backup.command failed: {0}")]
    Command(#[from] CommandError),
}

pub struct Store<'a> {
    pub config: &'a BackupConfig,
    /// Without `backup.dir`, a file is here only until it is sent.
    pub dir: &'a Path,
    /// What `brick.min_free` asks for, if the directory is the node's own.
    pub min_free_bytes: u64,
    pub client: &'a Client,
    pub view: &'a ClusterView,
}

impl Store<'_> {
    /// Names have the cluster's id, so that no cluster removes another's.
    fn prefix(&self) -> String {
        let cluster = self.view.cluster.get().map(ToString::to_string).unwrap_or_default();
        format!("dstore-{cluster:.8}-")
    }

    fn name(&self, unix_ms: u64) -> String {
        let time = UNIX_EPOCH + Duration::from_millis(unix_ms.min(LAST_MS));
        let time = humantime::format_rfc3339_seconds(time).to_string().replace(':', "");
        format!("{}{time}{END}", self.prefix())
    }

    /// The backup, and its moment. Only a good one gets into the directory, and displaces another.
    pub async fn take(&self, node: &str, began_ms: u64) -> Result<(Backup, u64), BackupError> {
        let unusable = |error| BackupError::Dir { dir: self.dir.into(), error };
        let (name, stage) = (self.name(began_ms), self.dir.join(self.prefix() + STAGE));
        // What a node that was killed has left.
        let _ = fs::remove_dir_all(&stage);
        fs::create_dir_all(&stage).map_err(unusable)?;
        let path = std::path::absolute(stage.join(&name)).map_err(unusable)?;
        let taken = async {
            let (saved, bytes) = self.write(&path).await?;
            self.run(&self.config.command, &name, &path).await?;
            if self.config.dir.is_some() {
                self.admit(&path, &name).map_err(unusable)?;
            }
            let (name, keys) = (name.clone(), saved.report.keys());
            Ok((Backup { name, node: node.into(), keys, bytes }, saved.unix_ms))
        };
        let taken = taken.await;
        let _ = fs::remove_dir_all(&stage);
        taken
    }

    /// Writes and checks a backup, and returns its size too.
    async fn write(&self, path: &Path) -> Result<(Saved, u64), BackupError> {
        let job = Job { client: self.client, view: self.view, path, progress: &|_, _| {} };
        let saved = tokio::select! {
            biased;
            spare_bytes = self.until_short_of_room() => {
                return Err(BackupError::NoRoom { dir: self.dir.into(), spare: ByteSize(spare_bytes) });
            }
            saved = job.save(Form::Backup) => saved,
        };
        let saved = saved.map_err(|stop| BackupError::Write { path: path.into(), stop })?;
        check(path, &saved).await.map(|bytes| (saved, bytes))
    }

    /// The disk may be a brick's too, whose writes come first. Returns the room that is left to it.
    async fn until_short_of_room(&self) -> u64 {
        loop {
            if let Ok(disk) = fs2::statvfs(self.dir) {
                let spare = SPARE_BYTES.min(disk.total_space() / SMALL_DISK_PARTS);
                let spare = spare.saturating_add(self.min_free_bytes);
                if disk.available_space() < spare {
                    return spare;
                }
            }
            sleep(MEASURE_EVERY).await;
        }
    }

    /// Has the operator's command remove one that was sent.
    pub async fn remove_sent(&self, began_ms: u64) -> Result<(), CommandError> {
        self.run(&self.config.remove_command, &self.name(began_ms), Path::new("")).await
    }

    async fn run(&self, words: &[String], name: &str, path: &Path) -> Result<(), CommandError> {
        if words.is_empty() {
            return Ok(());
        }
        let fill_in =
            |word: &String| word.replace("{name}", name).replace("{file}", &path.to_string_lossy());
        let time_limit = COMMAND_TIME.max(self.config.every);
        operator_command::run(words.iter().map(fill_in).collect(), time_limit).await
    }

    /// Leaves `keep` of this cluster's backups, with the new one among them whatever the clocks have done.
    fn admit(&self, path: &Path, newest: &str) -> io::Result<()> {
        fs::rename(path, self.dir.join(newest))?;
        fs::File::open(self.dir)?.sync_all()?;
        let (prefix, mut names) = (self.prefix(), Vec::new());
        for entry in self.dir.read_dir()? {
            let name = entry?.file_name().into_string().ok();
            names.extend(name.filter(|it| it.starts_with(&prefix) && it.ends_with(END)));
        }
        names.sort_by_key(|name| (name == newest, name.clone()));
        for name in &names[..names.len().saturating_sub(self.config.keep)] {
            match fs::remove_file(self.dir.join(name)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

/// Removes what unfinished backups have left in `dir`, which may hold good ones too.
pub fn clear_stages(dir: &Path) {
    for entry in dir.read_dir().into_iter().flatten().flatten() {
        if entry
            .file_name()
            .to_str()
            .is_some_and(|it| it.starts_with("dstore-") && it.ends_with(STAGE))
        {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

/// Reads the file back as a restore would, and returns its size.
async fn check(path: &Path, Saved { report, .. }: &Saved) -> Result<u64, BackupError> {
    if !report.left_out.is_empty() {
        return Err(BackupError::Incomplete(report.warnings.join("; ")));
    }
    let path = path.to_owned();
    let read_back = on_thread(async move || {
        let (mut reader, mut keys) = (Reader::new(BufReader::new(fs::File::open(path)?))?, 0);
        while reader.next()?.is_some() {
            keys += 1;
        }
        Ok((keys, reader.read_bytes))
    });
    match (read_back.await.map_err(BackupError::Check)?, report.keys()) {
        ((read, bytes), written) if read == written => Ok(bytes),
        ((read, _), written) => Err(BackupError::Count { read, written }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transfer::Report;

    #[test]
    fn a_start_removes_what_is_unfinished_and_no_good_backup() {
        let dir = tempfile::tempdir().unwrap();
        let (stage, good) =
            (dir.path().join("dstore-1-next.partial"), dir.path().join("dstore-1-2.backup"));
        fs::create_dir(&stage).unwrap();
        [&stage.join("dstore-1-3.backup"), &good]
            .into_iter()
            .for_each(|path| fs::write(path, "").unwrap());
        clear_stages(dir.path());
        assert!(good.exists() && !stage.exists());
    }

    #[tokio::test]
    async fn the_check_finds_a_flipped_bit_and_a_missing_key() {
        let (dir, mut bytes) = (
            tempfile::tempdir().unwrap(),
            include_bytes!("../../../tests/fixtures/v2/backup").to_vec(),
        );
        let path = dir.path().join("backup");
        let saved = |strings| Saved {
            report: Report { strings, ..Report::default() },
            unix_ms: 0,
            form: Form::Backup,
        };
        fs::write(&path, &bytes).unwrap();
        assert_eq!(check(&path, &saved(8)).await.unwrap(), bytes.len() as u64);
        assert!(matches!(check(&path, &saved(9)).await, Err(BackupError::Count { .. })));
        bytes[100] ^= 1;
        fs::write(&path, &bytes).unwrap();
        assert!(matches!(check(&path, &saved(8)).await, Err(BackupError::Check(_))));
    }
}
