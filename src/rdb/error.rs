//! Why a dump cannot be imported.

use std::io;
use std::path::PathBuf;

const FROM_SERVER: &str = "import from the running server with redis://HOST instead";
const REPLAY: &str =
    "let a Redis load all of it, and import from that server or from what its SAVE writes";

#[derive(Debug, thiserror::Error)]
pub enum DumpError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a Redis dump; `dstore restore` reads a backup")]
    Foreign,
    #[error("it has RDB version {version}, and this build reads up to {newest}; {FROM_SERVER}")]
    NewerFormat { version: u32, newest: u32 },
    #[error("it has {0}, which cannot be read; {FROM_SERVER}")]
    Unsupported(&'static str),
    #[error("it is damaged ({how}, by byte {offset}); use another copy")]
    Damaged { how: &'static str, offset: u64 },
    #[error("it is damaged or cut short (its checksum is wrong); use another copy")]
    Checksum,
    #[error("it is an append-only file, whose commands DStore does not replay; {REPLAY}")]
    AppendOnlyFile,
    #[error("it is an append-only directory, whose commands DStore does not replay; {REPLAY}")]
    AppendOnlyDirectory,
    #[error(
        "it is only the base of an append-only directory, and {} has later writes; {REPLAY}",
        .0.display()
    )]
    LaterWrites(PathBuf),
}
