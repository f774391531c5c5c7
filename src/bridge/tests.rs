//! One suite for the local and the TCP links, and what only sockets can do.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Context, Handler};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::local::LocalNetwork;
use super::tcp::TcpNetwork;
use super::*;
use crate::os::sockets;
use crate::protocol::{Format, Hello, Key, Op, Record, Refusal, Stamp};

/// Answers a write with its record, a batch in reverse, and never a read.
struct Echo;

impl Actor for Echo {
    type Context = Context<Self>;
}

impl Handler<Requests> for Echo {
    type Result = ();

    fn handle(&mut self, Requests { caller, frames }: Requests, _: &mut Context<Self>) {
        for frame in frames.into_iter().rev() {
            match frame.body {
                Request::Data(_, Op::Write { record, .. }) => {
                    caller.reply(frame.id, Reply::Record(record))
                }
                Request::Data(..) => {}
                _ => caller.reply(frame.id, Reply::Done),
            }
        }
    }
}

fn cluster(id: u64) -> ClusterCell {
    Arc::new(ClusterId(id).into())
}

struct Rig {
    network: Rc<dyn Network>,
    endpoint: Endpoint,
    port: Port,
}

impl Rig {
    fn new(over_tcp: bool) -> Rig {
        let (port, listener) =
            (Port::default(), sockets::bind(([127, 0, 0, 1], 0).into()).unwrap());
        let endpoint =
            Endpoint { host: "localhost".into(), port: listener.local_addr().unwrap().port() };
        let local = LocalNetwork::default();
        local.listen(endpoint.clone(), port.clone());
        actix_rt::spawn(tcp::listen(listener, port.clone(), Default::default()));
        let rig = Rig {
            network: if over_tcp { Rc::new(TcpNetwork::default()) } else { Rc::new(local) },
            endpoint,
            port,
        };
        rig.serve();
        rig
    }

    fn serve(&self) {
        self.port.open(Service {
            actor: Echo.start().recipient(),
            cluster: cluster(1),
            stopped: CancellationToken::new(),
        });
    }

    fn link(&self, cluster: ClusterCell) -> Link {
        Link::new(self.network.clone(), self.endpoint.clone(), cluster, 0)
    }

    /// A connection past its handshake, with no [`Link`] to read from it.
    async fn raw(&self, hello: Hello) -> (ClientEnd, Reply) {
        let mut end = self.network.dial(&self.endpoint).await.unwrap();
        end.outgoing.send(Frame { id: 0, body: Request::Hello(hello) }).unwrap();
        let reply = end.incoming.recv().await.unwrap().remove(0).body;
        (end, reply)
    }
}

fn on_both(test: impl AsyncFn(Rig)) {
    for over_tcp in [false, true] {
        run(async { test(Rig::new(over_tcp)).await });
    }
}

fn run(test: impl Future<Output = ()>) {
    actix_rt::System::new()
        .block_on(async { tokio::time::timeout(Duration::from_secs(60), test).await.unwrap() });
}

async fn connected(link: &Link) {
    while link.health().is_err() {
        link.changed().await;
    }
}

fn write(record: &Record) -> Request {
    Request::Data(Stamp::of(0), Op::Write { key: Key::of("k"), record: record.clone(), call: None })
}

fn megabytes(count: usize) -> Record {
    Record { value: vec![7; count << 20].into(), ..Record::of(1, "") }
}

#[test]
fn many_requests_in_flight_each_get_their_own_reply() {
    on_both(async |rig| {
        let link = rig.link(cluster(1));
        connected(&link).await;
        let records: Vec<_> =
            (0..5000).map(|time| Record::of(time, "v")).chain([megabytes(16)]).collect();
        let pending: Vec<_> =
            records.iter().map(|record| link.call(write(record)).unwrap()).collect();
        for (pending, record) in pending.into_iter().zip(records) {
            assert!(pending.await == Ok(Reply::Record(record)));
        }
    });
}

#[test]
fn a_link_fails_its_calls_when_the_peer_dies_and_reconnects_when_it_is_back() {
    on_both(async |rig| {
        let link = rig.link(cluster(1));
        connected(&link).await;
        let unanswered = link.call(Request::Data(Stamp::of(0), Op::ReadTs(Key::of("k")))).unwrap();
        rig.port.stop_service();
        assert!(unanswered.await.is_err());
        assert!(link.call(Request::Ping).is_err());
        rig.serve();
        connected(&link).await;
        assert_eq!(link.call(Request::Ping).unwrap().await, Ok(Reply::Done));
    });
}

#[test]
fn a_large_reply_that_arrives_in_parts_is_noted_as_progress() {
    use tokio::io::AsyncWriteExt;
    actix_rt::System::new().block_on(async {
        let listener = sockets::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let to = Endpoint { host: "127.0.0.1".into(), port: listener.local_addr().unwrap().port() };
        let mut end = TcpNetwork::default().dial(&to).await.unwrap();
        let (mut socket, record) =
            (sockets::accept(&listener).await, Record::of(1, &"v".repeat(1 << 20)));
        let [small, large] = [Reply::Done, Reply::Record(record)]
            .map(|body| Frame { id: 1, body }.to_bytes().unwrap());
        socket.write_all(&small).await.unwrap();
        assert!(end.incoming.recv().await.is_some() && !end.incoming.take_progress());
        socket.write_all(&large[..large.len() / 2]).await.unwrap();
        let noted = async {
            while !end.incoming.take_progress() {
                tokio::task::yield_now().await;
            }
        };
        tokio::time::timeout(Duration::from_secs(90), noted).await.unwrap();
    });
}

#[test]
fn another_cluster_or_a_newer_protocol_is_refused_with_the_reason() {
    on_both(async |rig| {
        let link = rig.link(cluster(2));
        link.changed().await;
        assert!(link.health().unwrap_err().to_string().contains("another cluster"));

        let newer = Hello { oldest: Format(8), newest: Format(9), cluster: None };
        let (mut end, Reply::Hello(theirs)) = rig.raw(newer).await else { panic!("no handshake") };
        assert!(theirs.agree(&newer).unwrap_err().to_string().contains("protocol versions 8 to 9"));
        assert!(end.incoming.recv().await.is_none());

        let (mut end, _) = rig.raw(Hello { oldest: Format::V1, ..newer }).await;
        end.outgoing.send(Frame { id: 1, body: Request::Ping }).unwrap();
        assert_eq!(end.incoming.recv().await.unwrap()[0].body, Reply::Done);
    });
}

#[test]
fn a_caller_that_does_not_read_is_refused_values_rather_than_buffered_for() {
    on_both(async |rig| {
        let (mut end, _) = rig.raw(Hello::new(None)).await;
        let record = megabytes(1);
        for id in 1..=400 {
            end.outgoing.room().await;
            end.outgoing.send(Frame { id, body: write(&record) }).unwrap();
        }
        let mut refused = Vec::new();
        while refused.len() < 400 {
            let frames = end.incoming.recv().await.unwrap();
            refused.extend(
                frames.iter().map(|frame| frame.body == Reply::Refused(Refusal::Congested)),
            );
        }
        assert!(refused.contains(&true) && refused.contains(&false));
    });
}

#[test]
fn memory_toward_a_frozen_peer_is_bounded() {
    run(async {
        let listener = sockets::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let endpoint =
            Endpoint { host: "127.0.0.1".into(), port: listener.local_addr().unwrap().port() };
        let link = Link::new(Rc::new(TcpNetwork::default()), endpoint, cluster(1), 0);
        let (mut frozen, mut hello) = (sockets::accept(&listener).await, Vec::new());
        Frame { id: 0, body: Reply::Hello(Hello::new(None)) }.encode(&mut hello).unwrap();
        frozen.write_all(&hello).await.unwrap();
        connected(&link).await;
        let (record, mut accepted) = (megabytes(1), 0);
        for _ in 0..1000 {
            accepted += usize::from(link.call(write(&record)).is_ok());
            tokio::task::yield_now().await;
        }
        assert!((64..=160).contains(&accepted), "{accepted} MiB");
    });
}

#[test]
fn a_stranger_on_the_port_is_hung_up_on_and_harms_nobody() {
    run(async {
        let rig = Rig::new(true);
        for bytes in [
            &b"*1\r\n$4\r\nPING\r\n"[..],
            b"GET / HTTP/1.1\r\n\r\n",
            &[0xff; 64],
            &[0; 64],
            b"\0\0\0\x02\x01\xc1",
        ] {
            let mut socket = TcpStream::connect(("127.0.0.1", rig.endpoint.port)).await.unwrap();
            socket.write_all(bytes).await.unwrap();
            assert_eq!(socket.read(&mut [0; 16]).await.unwrap_or(0), 0);
        }
        let reply = call_once(&*rig.network, &rig.endpoint, Request::Ping, Duration::from_secs(30));
        assert_eq!(reply.await.unwrap(), Reply::Done);
    });
}
