//! Running this binary as a child that never outlives its parent.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, getppid, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, Command};

pub const MAX_LINE_BYTES: u64 = 64 << 10;

/// Looked up at the first start, since the answer changes once the file is replaced.
static BINARY: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_exe().unwrap_or_default());

/// `dstore VERB`, in our process group. Spawn it from the main thread: Linux ties a child's life
/// to the thread that made it.
pub fn command(verb: &str) -> Command {
    // Once an upgrade has replaced the file, a brick must still be of its node's release.
    let (running, file) = (Path::new("/proc/self/exe"), |path: &Path| {
        path.metadata().ok().map(|found| (found.dev(), found.ino()))
    });
    let is_replaced = file(running).is_some_and(|running| file(&BINARY) != Some(running));
    let mut command = Command::new(if is_replaced { running } else { &BINARY });
    command.arg0(&*BINARY);
    command.arg(verb).arg(format!("--parent={}", std::process::id()));
    command.stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true);
    command
}

/// The first line that `child` prints; `None` if it exits without one.
pub async fn first_line(child: &mut Child) -> Option<String> {
    let mut line = String::new();
    let mut stdout = BufReader::new(child.stdout.take()?.take(MAX_LINE_BYTES));
    stdout.read_line(&mut line).await.ok().filter(|&bytes| bytes > 0).map(|_| line)
}

/// Does nothing to a child that has been waited for, whose id may be another's by now.
pub fn signal(child: &Child, signal: Signal) {
    if let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid as i32)) {
        let _ = kill_process(pid, signal);
    }
}

pub async fn exited(child: &mut Child) -> String {
    child.wait().await.map_or_else(|error| error.to_string(), |status| status.to_string())
}

/// Ends this process as soon as `parent` is gone, however that died.
pub fn die_with_parent(parent: i32) {
    let exit_if_orphaned = move || {
        if Pid::as_raw(getppid()) != parent {
            std::process::exit(1);
        }
    };
    // The signal reaches even a frozen process.
    #[cfg(target_os = "linux")]
    if rustix::process::set_parent_process_death_signal(Some(Signal::KILL)).is_ok() {
        return exit_if_orphaned();
    }
    std::thread::spawn(move || {
        loop {
            exit_if_orphaned();
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
    });
}
