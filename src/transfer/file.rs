//! Backups as files: written whole or not at all, and read through before they are trusted.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use fs2::FileExt;
use rustix::fs::OFlags;

use super::archive::Reader;
use super::{Feed, Stop};

/// No mark is longer.
const MARK_BYTES: u64 = 32;

/// The files that may be replaced.
#[derive(Clone, Copy)]
pub struct FileKind {
    pub name: &'static str,
    /// Such a file begins with one of these.
    pub marks: &'static [&'static [u8]],
}

/// Where a backup is being written. Unless it is completed, nothing stays of it.
pub struct Destination {
    file: File,
    /// The draft's path, and the one that it will have; none for a pipe or a device.
    renaming: Option<(PathBuf, PathBuf)>,
}

impl Destination {
    pub fn create(path: &Path, kind: FileKind) -> io::Result<Destination> {
        if is_stdout(path) {
            return Ok(Destination { file: stdout()?, renaming: None });
        } else if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(Destination {
                file: File::options().write(true).open(path)?,
                renaming: None,
            });
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let draft = path.with_added_extension("partial");
        refuse_foreign(&path, kind, |start, mark| start.is_empty() || start.starts_with(mark))?;
        refuse_foreign(&draft, kind, |start, mark| {
            start.starts_with(mark) || mark.starts_with(start)
        })?;
        let (existed, mut options) = (draft.exists(), File::options());
        options.write(true).create(true).truncate(false).mode(0o600);
        let file = options.custom_flags(OFlags::NOFOLLOW.bits() as i32).open(&draft)?;
        // One that was there already may be open to others.
        let found = file.metadata()?;
        if existed && found.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other(format!("{} belongs to another user", draft.display())));
        }
        // A file system without owners and modes refuses this.
        let _ = file.set_permissions(std::fs::Permissions::from_mode(0o600));
        file.try_lock_exclusive()
            .map_err(|_| io::Error::other("another backup is being written to it"))?;
        file.set_len(0)?;
        Ok(Destination { file, renaming: Some((draft, path)) })
    }

    /// Whether nobody has seen what has been written so far.
    pub fn is_draft(&self) -> bool {
        self.renaming.is_some()
    }

    /// Makes it durable, in the place of any earlier backup.
    pub fn complete(mut self) -> io::Result<()> {
        let Some((draft, path)) = &self.renaming else { return Ok(()) };
        self.file.sync_all()?;
        std::fs::rename(draft, path)?;
        let dir = path.parent().map(File::open);
        self.renaming = None;
        dir.map_or(Ok(()), |dir| dir?.sync_all())
    }
}

fn stdout() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// Whether `path` is `-`, or another name for standard output.
pub fn is_stdout(path: &Path) -> bool {
    let id = |found: io::Result<std::fs::Metadata>| found.ok().map(|file| (file.dev(), file.ino()));
    let named = id(path.metadata());
    path == Path::new("-")
        || (named.is_some() && named == id(stdout().and_then(|file| file.metadata())))
}

fn refuse_foreign(path: &Path, kind: FileKind, fits: fn(&[u8], &[u8]) -> bool) -> io::Result<()> {
    let mut start = Vec::new();
    match File::open(path).and_then(|file| file.take(MARK_BYTES).read_to_end(&mut start)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ if kind.marks.iter().any(|mark| fits(&start, mark)) => Ok(()),
        _ => Err(io::Error::other(format!(
            "{} exists and is not {}; choose another name",
            path.display(),
            kind.name
        ))),
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        self.renaming.iter().for_each(|(draft, _)| drop(std::fs::remove_file(draft)));
    }
}

/// Opens a file that can be read twice.
pub fn open(path: &Path) -> Result<File, Stop> {
    if path == Path::new("-") || !path.metadata()?.is_file() {
        return Err(Stop::NotPlainFile);
    }
    Ok(File::open(path)?)
}

/// Feeds a backup from its start, and returns the moment that it is of.
pub async fn read(mut file: File, mut feed: Feed) -> Result<u64, Stop> {
    io::Seek::rewind(&mut file)?;
    let length = file.metadata()?.len();
    let mut reader = Reader::new(BufReader::new(file))?;
    while let Some(item) = reader.next()? {
        feed.add(item, reader.read_bytes as f64 / length as f64).await?;
    }
    feed.flush().await.map(|()| reader.began_ms)
}
