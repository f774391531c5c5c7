//! What ends a node's process: a failure that restarting one actor cannot cure.
//!
//! Whatever started the process then starts it afresh. Its brick dies with it, and loses nothing.

use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinHandle;

use crate::actors::node::NodeHandle;

const BEAT: Duration = Duration::from_secs(1);
/// The watchdog counts its own beats, so a process that is stopped as a whole is not blamed.
const FATAL_BEATS: u32 = 60;

const FAILED: i32 = 1;
/// Starting the node again would not help.
const WRONG_USAGE: i32 = 2;

fn exit(why: impl Display) -> ! {
    exit_with(FAILED, why)
}

fn exit_with(code: i32, why: impl Display) -> ! {
    tracing::error!("the node exits: {why}");
    std::process::exit(code)
}

/// Runs a task that the node cannot do without, such as a listener.
pub fn spawn_vital(name: &'static str, task: impl Future + 'static) -> JoinHandle<()> {
    actix_rt::spawn(async move {
        if AssertUnwindSafe(task).catch_unwind().await.is_err() {
            exit(format_args!("its {name} panicked"));
        }
    })
}

/// Exits once one of the node's actors has failed too often, or the cluster has refused it.
pub fn exit_when_down(node: &NodeHandle) {
    let admin = node.admin();
    actix_rt::spawn(async move {
        tokio::select! {
            down = admin.down() => exit(down),
            why = admin.refused() => exit_with(WRONG_USAGE, why),
        }
    });
}

/// Exits if this thread blocks. The supervisor runs on it too, so only another thread can tell.
pub fn exit_when_blocked() {
    watch_this_thread(BEAT, || {
        exit(format_args!("its main thread has been blocked for {FATAL_BEATS} s"))
    });
}

fn watch_this_thread(beat: Duration, on_blocked: impl FnOnce() + Send + 'static) {
    let missed = Arc::new(AtomicU32::new(0));
    let watched = Arc::downgrade(&missed);
    let watchdog = move || {
        while let Some(count) =
            watched.upgrade().map(|missed| missed.fetch_add(1, Ordering::Relaxed))
        {
            if count >= FATAL_BEATS {
                return on_blocked();
            }
            std::thread::sleep(beat);
        }
    };
    if let Err(error) = std::thread::Builder::new().name("watchdog".into()).spawn(watchdog) {
        tracing::warn!(%error, "cannot start the watchdog's thread");
    }
    actix_rt::spawn(async move {
        loop {
            missed.store(0, Ordering::Relaxed);
            tokio::time::sleep(beat).await;
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_blocks_is_noticed() {
        actix_rt::System::new().block_on(async {
            let (tell, told) = std::sync::mpsc::channel();
            watch_this_thread(Duration::from_millis(1), move || tell.send(()).unwrap());
            assert_eq!(told.recv_timeout(Duration::from_secs(90)), Ok(()));
        });
    }
}
