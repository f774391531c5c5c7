//! What we must know of fjall's journal files to not be fooled by them.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// fjall seals a journal only once it is longer than this.
const LEAST_SEALED_BYTES: u64 = 64_000_000;
const CHUNK_BYTES: u64 = 256 << 10;

/// The journals, oldest first.
fn list(engine_dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(engine_dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let numbered = |path: PathBuf| {
        Some((path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok()?, path))
    };
    let mut journals: Vec<_> = paths.filter_map(numbered).collect();
    journals.sort();
    journals.into_iter().map(|(_, path)| path).collect()
}

/// The journals before the last, as they were before recovery.
///
/// Recovery silently cuts one at its first damaged entry and goes on with the next. The commit
/// count is then right although commits are missing. A sound one loses only its padding of zeros.
pub struct SealedJournals(Vec<(File, u64)>);

impl SealedJournals {
    pub fn measure(engine_dir: &Path) -> io::Result<SealedJournals> {
        let measure = |path| {
            File::open(path).and_then(|file| content_bytes(&file).map(|bytes| (file, bytes)))
        };
        list(engine_dir)
            .into_iter()
            .rev()
            .skip(1)
            .map(measure)
            .collect::<Result<_, _>>()
            .map(SealedJournals)
    }

    pub fn were_cut(&self) -> bool {
        let cut = |(file, content): &(File, u64)| {
            file.metadata().is_ok_and(|now| now.len() < LEAST_SEALED_BYTES.max(*content))
        };
        self.0.iter().any(cut)
    }
}

/// The length without trailing zeros.
fn content_bytes(file: &File) -> io::Result<u64> {
    let mut end = file.metadata()?.len();
    while end > 0 {
        let start = end.saturating_sub(CHUNK_BYTES);
        let mut chunk = vec![0; (end - start) as usize];
        file.read_exact_at(&mut chunk, start)?;
        if let Some(last) = chunk.iter().rposition(|&byte| byte != 0) {
            return Ok(start + last as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}

/// After a failed sync, Linux keeps the unwritten pages cached and calls them clean. The next start
/// must read what the disk has, not those.
pub fn evict_from_page_cache(engine_dir: &Path) {
    for _file in list(engine_dir).into_iter().flat_map(File::open) {
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fadvise(_file, 0, None, rustix::fs::Advice::DontNeed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losing_padding_is_sound_and_losing_content_is_not() {
        let dir = tempfile::tempdir().unwrap();
        let [sealed, _active] =
            ["9.jnl", "10.jnl"].map(|name| File::create(dir.path().join(name)).unwrap());
        sealed.write_all_at(b"end", 65_000_000).unwrap();
        sealed.set_len(64 << 20).unwrap();
        let before = SealedJournals::measure(dir.path()).unwrap();
        sealed.set_len(65_000_003).unwrap();
        assert!(!before.were_cut());
        sealed.set_len(65_000_002).unwrap();
        assert!(before.were_cut());
    }
}
