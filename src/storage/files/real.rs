//! A directory of the operating system.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{File, Files};
use crate::storage::StorageError;

pub struct RealFiles(pub PathBuf);

struct RealFile {
    file: fs::File,
    path: PathBuf,
}

/// Opens a file that must exist, unless `create`.
pub fn open_file(path: &Path, create: bool) -> Result<fs::File, StorageError> {
    match fs::File::options().read(true).write(true).create(create).truncate(false).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(StorageError::Damaged(format!("{} is gone", path.display())))
        }
        opened => opened.map_err(StorageError::io("open", path)),
    }
}

/// `fdatasync`. After a failure, Linux keeps the unwritten pages cached and calls them clean, and
/// the next start must read what the disk has, not those.
pub fn sync_file(file: &fs::File, path: &Path) -> Result<(), StorageError> {
    file.sync_data().map_err(|error| {
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        StorageError::io("sync", path)(error)
    })
}

/// Claims disk space for `range`. Does nothing on a file system that has no such call.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn allocate(
    file: &fs::File,
    path: &Path,
    range: std::ops::Range<u64>,
) -> Result<(), StorageError> {
    #[cfg(target_os = "linux")]
    if !range.is_empty() {
        use rustix::fs::{FallocateFlags, fallocate};
        let claim =
            || fallocate(file, FallocateFlags::KEEP_SIZE, range.start, range.end - range.start);
        match rustix::io::retry_on_intr(claim) {
            Ok(()) | Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::NOSYS) => {}
            Err(error) => return Err(StorageError::io("make room in", path)(error.into())),
        }
    }
    Ok(())
}

/// Frees the disk space of `range`, if the file system can. Its bytes then read as zeros.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn punch_hole(file: &fs::File, range: std::ops::Range<u64>) {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{FallocateFlags as Flags, fallocate};
        let bytes = range.end - range.start;
        let _ = fallocate(file, Flags::PUNCH_HOLE | Flags::KEEP_SIZE, range.start, bytes);
    }
}

impl Files for RealFiles {
    fn open(&self, name: &str, create: bool) -> Result<Arc<dyn File>, StorageError> {
        let path = self.0.join(name);
        Ok(Arc::new(RealFile { file: open_file(&path, create)?, path }))
    }

    fn remove(&self, name: &str) -> Result<(), StorageError> {
        let path = self.0.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(StorageError::io("remove", &path)),
        }
    }

    fn list(&self) -> Result<Vec<String>, StorageError> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        let names = fs::read_dir(&self.0).and_then(|all| all.map(|one| one.map(name)).collect());
        names.map_err(StorageError::io("list", &self.0))
    }

    fn sync(&self) -> Result<(), StorageError> {
        let synced = fs::File::open(&self.0).and_then(|dir| dir.sync_all());
        synced.map_err(|error| StorageError::io("sync", &self.0)(error).uncertain())
    }

    fn space(&self) -> Result<(u64, u64), StorageError> {
        let disk = rustix::fs::statvfs(&self.0)
            .map_err(|error| StorageError::io("measure", &self.0)(error.into()))?;
        // A file system that does not count its inodes says that it has none.
        let has_inodes = disk.f_files == 0 || disk.f_favail > 0;
        let free = if has_inodes { disk.f_bavail } else { 0 };
        Ok((free.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize)))
    }
}

impl RealFile {
    fn metadata(&self) -> Result<fs::Metadata, StorageError> {
        self.file.metadata().map_err(StorageError::io("measure", &self.path))
    }
}

impl File for RealFile {
    fn read(&self, offset: u64, bytes: usize) -> Result<Vec<u8>, StorageError> {
        let mut content = vec![0; bytes];
        match self.file.read_exact_at(&mut content, offset) {
            Ok(()) => Ok(content),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Err(StorageError::Damaged(format!("{} is cut short", self.path.display())))
            }
            Err(error) => Err(StorageError::io("read", &self.path)(error)),
        }
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), StorageError> {
        self.file.write_all_at(bytes, offset).map_err(StorageError::io("write", &self.path))
    }

    fn sync(&self) -> Result<(), StorageError> {
        sync_file(&self.file, &self.path)
    }

    fn length(&self) -> Result<u64, StorageError> {
        Ok(self.metadata()?.len())
    }

    fn truncate(&self, length: u64) -> Result<(), StorageError> {
        self.file.set_len(length).map_err(StorageError::io("shorten", &self.path))
    }

    fn allocate(&self, bytes: u64) -> Result<(), StorageError> {
        allocate(&self.file, &self.path, 0..bytes)
    }

    fn free_front(&self, bytes: u64) -> Result<(), StorageError> {
        punch_hole(&self.file, 0..bytes);
        Ok(())
    }

    fn allocated(&self) -> Result<u64, StorageError> {
        Ok(self.metadata()?.blocks() * 512)
    }
}
