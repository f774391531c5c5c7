//! Earlier releases, built from this repository's history.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use dstore::Status;

use super::{in_project, output_of};

pub struct Release {
    pub binary: PathBuf,
    application: PathBuf,
}

impl Release {
    /// Builds in the tests' own target directory, which has most dependencies already.
    pub fn build(commit: &str) -> Release {
        let (scratch, name) = (Path::new(env!("CARGO_TARGET_TMPDIR")), format!("dstore-{commit}"));
        let (source, target) = (scratch.join(&name), scratch.parent().unwrap());
        if !source.exists() {
            unpack(commit, &name, &source);
        }
        let (example, text) = (format!("application-{commit}"), include_str!("released_client.rs"));
        let example_file = source.join(format!("examples/{example}.rs"));
        if !fs::read_to_string(&example_file).is_ok_and(|found| found == text) {
            fs::write(example_file, text).unwrap();
        }
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--locked", "--bin", &name, "--example", &example, "--config"]);
        cargo.arg(format!("profile.dev.package.{name}.opt-level=0"));
        // Build scripts watch what Cargo has told this test of its package, and would run again.
        for (variable, _) in std::env::vars() {
            if variable.starts_with("CARGO_PKG_") || variable.starts_with("CARGO_MANIFEST_") {
                cargo.env_remove(variable);
            }
        }
        output_of(cargo.env("CARGO_TARGET_DIR", target).current_dir(source));
        let built = target.join("debug");
        Release { binary: built.join(name), application: built.join("examples").join(example) }
    }

    /// Starts `released_client.rs` on the cluster of these nodes.
    pub fn application(&self, nodes: [String; 3]) -> Application {
        let mut command = Command::new(&self.application);
        Application(
            command.args(nodes).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap(),
        )
    }
}

/// Renames the package and its binary, so that they replace nothing of this build.
fn unpack(commit: &str, name: &str, source: &Path) {
    let mut git = Command::new("git");
    let packed = git.args(["archive", commit]).current_dir(in_project("")).output().unwrap();
    assert!(packed.status.success(), "this needs a clone with its history: {packed:?}");
    let draft = tempfile::tempdir_in(source.parent().unwrap()).unwrap();
    tar::Archive::new(&packed.stdout[..]).unpack(&draft).unwrap();
    let rename = |file: &str, more: &str| {
        let path = draft.path().join(file);
        let text = fs::read_to_string(&path).unwrap();
        let renamed = text.replace("name = \"dstore\"", &format!("name = \"{name}\""));
        fs::write(path, renamed + more).unwrap();
    };
    rename("Cargo.toml", "\n[lib]\nname = \"dstore\"\n\n[workspace]\n");
    rename("Cargo.lock", "");
    fs::rename(draft.keep(), source).unwrap();
}

/// It is killed when this is dropped.
pub struct Application(Child);

impl Application {
    /// Waits until it has made more calls and has read everything back. Returns its view of the cluster.
    #[track_caller]
    pub fn check(&mut self, added_to_its_counter: usize) -> Status {
        let line = self.answer(added_to_its_counter);
        serde_json::from_str(&line).unwrap_or_else(|_| panic!("the old client has failed: {line}"))
    }

    /// The same, with whatever it prints.
    pub fn answer(&mut self, added_to_its_counter: usize) -> String {
        // If it has exited, its last line says why.
        let _ = writeln!(self.0.stdin.as_mut().unwrap(), "{added_to_its_counter}");
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        line
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
