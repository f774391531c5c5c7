//! Starting clusters, talking to them, and leaving nothing behind.

mod http;
mod load;
mod redis;
mod release;
mod sandbox;

use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

pub use self::http::{exchange, http};
pub use self::load::Load;
pub use self::redis::{Redis, encode};
pub use self::release::Release;
pub use self::sandbox::{Sandbox, Server};

/// Long enough for any machine; only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(90);

pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// A zombie counts as gone: whoever inherited it may be slow to reap it.
pub fn is_running(pid: u32) -> bool {
    let zombie = std::fs::read_to_string(format!("/proc/{pid}/stat"))
        .is_ok_and(|stat| stat.contains(") Z "));
    !zombie && rustix::process::test_kill_process(Pid::from_raw(pid as i32).unwrap()).is_ok()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// Stops a process, and waits until that has taken hold where the system shows it.
pub fn freeze(pid: u32) {
    signal(pid, Signal::STOP);
    let stat = || std::fs::read_to_string(format!("/proc/{pid}/stat"));
    until("it is frozen", || !stat().is_ok_and(|stat| !stat.contains(") T ")));
}

/// All that `command` prints. It must succeed.
#[track_caller]
pub fn output_of(command: &mut std::process::Command) -> String {
    let (code, text) = outcome_of(command);
    assert_eq!(code, 0, "{command:?}: {text}");
    text
}

/// The exit code, and all that was printed.
pub fn outcome_of(command: &mut std::process::Command) -> (i32, String) {
    let output = command.output().expect("the program is installed");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    (output.status.code().unwrap(), text)
}

pub fn in_project(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
