//! A brick's identity and holdings, and the file that keeps them.

use std::fmt;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::files::{Files, RealFiles};
use super::{FORMAT_VERSION, StorageError};
use crate::protocol::starts::Starts;
use crate::protocol::{BrickId, Membership};

pub const FILE: &str = "brick.json";
pub const DRAFT_FILE: &str = "brick.json.new";
const MAX_FILE_BYTES: u64 = 256 << 20;

/// Who a brick is. It lives with the data, never in an address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub brick: BrickId,
    pub name: String,
    /// `None` while the brick is empty.
    pub membership: Option<Membership>,
    pub scheme: Scheme,
    /// What became of the files that this directory had before, if they were damaged.
    pub salvaged: Option<String>,
    #[serde(default)]
    pub starts: Starts,
}

/// How a directory stores its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    #[default]
    Lsm,
    Fixed {
        record_bytes: usize,
    },
}

impl Scheme {
    /// The most that a key and its value may have together, if the scheme limits that.
    pub fn capacity(self) -> Option<usize> {
        match self {
            Scheme::Lsm => None,
            Scheme::Fixed { record_bytes } => Some(super::fixed::capacity(record_bytes)),
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Scheme::Lsm => f.write_str("the lsm engine"),
            Scheme::Fixed { record_bytes } => {
                write!(f, "the fixed engine with records of {record_bytes} bytes")
            }
        }
    }
}

/// Covers the content and not its spelling: object keys come out sorted. It covers the format too,
/// so that a changed digit cannot start a second migration.
fn checksum(format: u64, manifest: &Value) -> String {
    format!("{:016x}", xxh3_64_with_seed(manifest.to_string().as_bytes(), format.wrapping_sub(1)))
}

impl Manifest {
    pub fn empty(name: &str, brick: BrickId) -> Manifest {
        let scheme = Scheme::default();
        Manifest {
            brick,
            name: name.into(),
            membership: None,
            scheme,
            salvaged: None,
            starts: Starts::default(),
        }
    }

    /// The manifest in `dir`, if there is one.
    pub fn load(dir: &Path) -> Result<Option<Manifest>, StorageError> {
        Ok(Manifest::load_with_format(dir)?.map(|(manifest, _)| manifest))
    }

    /// The same, with the data format that it names.
    pub(super) fn load_with_format(dir: &Path) -> Result<Option<(Manifest, u64)>, StorageError> {
        let path = dir.join(FILE);
        let mut bytes = Vec::new();
        match File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.map_err(StorageError::io("read", &path))?,
        };
        let file: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if let Some(format) = file["format"].as_u64().filter(|&f| f > FORMAT_VERSION.into()) {
            return Err(StorageError::Unusable(format!(
                "{} has data format {format}, and this build reads up to {FORMAT_VERSION}; \
                 run the newer release that wrote it",
                dir.display()
            )));
        }
        let format = file["format"].as_u64().unwrap_or(0);
        if file["checksum"] != checksum(format, &file["manifest"]) {
            return Err(StorageError::Damaged(format!("{FILE} fails its checksum")));
        }
        Manifest::deserialize(&file["manifest"]).map(|manifest| Some((manifest, format))).map_err(
            |error| {
                StorageError::Unusable(format!(
                    "{} is whole, but not in a form that this build reads ({error}); \
                 run the build that wrote it",
                    path.display()
                ))
            },
        )
    }

    pub fn save(&self, dir: &Path) -> Result<(), StorageError> {
        let (draft, path) = (dir.join(DRAFT_FILE), dir.join(FILE));
        let write = || {
            let manifest = serde_json::to_value(self)?;
            let checksum = checksum(FORMAT_VERSION.into(), &manifest);
            let content =
                json!({"format": FORMAT_VERSION, "checksum": checksum, "manifest": manifest});
            let mut file = File::create(&draft)?;
            file.write_all(format!("{content:#}\n").as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        };
        write().map_err(StorageError::io("write", &path))?;
        RealFiles(dir.into()).sync()
    }
}
