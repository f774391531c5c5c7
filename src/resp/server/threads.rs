//! Threads that share a node's Redis connections. Most of a command's cost is in its socket, so these
//! can do with the node's one Dlib.

use std::io;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::{Gateway, connection};

const WAITING_CONNECTIONS: usize = 64;

/// A connection that has been let in.
pub struct Arrival {
    pub id: u64,
    pub socket: std::net::TcpStream,
    /// It has come to the cluster port.
    pub is_cluster: bool,
    /// Counts it as open.
    pub place: TaskTrackerToken,
}

impl Arrival {
    fn serve_here(self, gateway: Arc<Gateway>) {
        let Arrival { id, socket, is_cluster, place } = self;
        actix_rt::spawn(async move {
            if let Ok(socket) = TcpStream::from_std(socket) {
                connection::serve(gateway, id, socket, is_cluster).await;
            }
            drop(place);
        });
    }
}

/// They end when this is dropped. Without any, connections stay on the caller's thread.
pub struct Threads(Arc<Gateway>, Vec<mpsc::Sender<Arrival>>);

impl Threads {
    pub fn start(gateway: Arc<Gateway>, count: usize) -> Threads {
        let start = |_| -> io::Result<_> {
            let ((sender, mut arrivals), gateway) =
                (mpsc::channel::<Arrival>(WAITING_CONNECTIONS), gateway.clone());
            let serve = async move {
                while let Some(arrival) = arrivals.recv().await {
                    arrival.serve_here(gateway.clone());
                }
            };
            let run = || actix_rt::Runtime::new().map(|runtime| runtime.block_on(serve));
            std::thread::Builder::new().name("gateway".into()).spawn(run).map(|_| sender)
        };
        let started = (0..count).map(start).filter_map(|thread| {
            thread.inspect_err(|error| tracing::warn!(%error, "cannot start a thread")).ok()
        });
        let senders = started.collect();
        Threads(gateway, senders)
    }

    pub async fn serve(&self, arrival: Arrival) {
        let unsent = match (arrival.id as usize).checked_rem(self.1.len()) {
            Some(turn) => self.1[turn].send(arrival).await.err().map(|refused| refused.0),
            None => Some(arrival),
        };
        unsent.into_iter().for_each(|arrival| arrival.serve_here(self.0.clone()));
    }
}
