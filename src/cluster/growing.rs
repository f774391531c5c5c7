//! How `dstore add` gets from a node to the `up` or `launch` that can start another.
//!
//! A node of `launch` writes the wish to its stdout as a line of JSON, and reads the answer from its stdin.

use std::rc::Rc;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{ChildStdin, ChildStdout};
use tokio::sync::{mpsc, oneshot};

use super::child::MAX_LINE_BYTES;
use super::serve;
use crate::actors::node::Grower;
use crate::protocol::upkeep::NewNode;

const MAX_WISHES: usize = 16;

/// Why no node was added.
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
enum GrowError {
    #[error("too many nodes are being added; try again")]
    Busy,
    #[error("the cluster is stopping")]
    Stopping,
    /// The parent process could not start it, and has said why.
    #[error("{reason}")]
    Parent { reason: String },
}

/// A node to start, and where its name goes.
type Wish<E> = (NewNode, oneshot::Sender<Result<String, E>>);

/// `E` is why whoever takes the wishes may fail to start a node.
pub fn grower<E: std::error::Error + 'static>() -> (Grower, mpsc::Receiver<Wish<E>>) {
    let (sender, wishes) = mpsc::channel::<Wish<E>>(MAX_WISHES);
    let grow = move |node| {
        let (answer, answered) = oneshot::channel();
        let sent = sender.try_send((node, answer));
        Box::pin(async move {
            sent.map_err(|_| GrowError::Busy)?;
            Ok(answered.await.map_err(|_| GrowError::Stopping)??)
        }) as _
    };
    (Rc::new(grow), wishes)
}

/// The node's end: passes wishes to its parent, one at a time.
pub fn grower_through_parent() -> Grower {
    let (grower, mut wishes) = grower();
    actix_rt::spawn(async move {
        while let Some((node, answer)) = wishes.recv().await {
            serve::announce(&serde_json::to_string(&node).unwrap_or_default());
            let line = actix_rt::task::spawn_blocking(|| std::io::stdin().lines().next()?.ok());
            let told = line.await.ok().flatten().and_then(|line| serde_json::from_str(&line).ok());
            let _ = answer.send(told.unwrap_or(Err(GrowError::Stopping)));
        }
    });
    grower
}

/// The parent's end. Sends `ready` once the node has said so, and ends with the node.
pub async fn listen_to_child(
    stdout: ChildStdout,
    mut stdin: ChildStdin,
    grower: Grower,
    ready: oneshot::Sender<()>,
) {
    let (mut stdout, mut ready) = (BufReader::new(stdout), Some(ready));
    let mut line = String::new();
    while (&mut stdout).take(MAX_LINE_BYTES).read_line(&mut line).await.is_ok_and(|bytes| bytes > 0)
    {
        if let Ok(node) = serde_json::from_str(&line) {
            let grown =
                grower(node).await.map_err(|why| GrowError::Parent { reason: why.to_string() });
            let answer = serde_json::to_string(&grown).unwrap_or_default() + "\n";
            let _ = stdin.write_all(answer.as_bytes()).await;
        } else if let Some(ready) = ready.take() {
            let _ = ready.send(());
        }
        line.clear();
    }
}
