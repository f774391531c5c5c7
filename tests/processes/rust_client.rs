//! The library, from an ordinary tokio application.

use std::time::Duration;

use dstore::{Client, Cookie, Error, PutOptions, WriteMode};
use rustix::process::Signal;

use crate::support::{Sandbox, TIMEOUT, assert_has, signal};

async fn connect(sandbox: &Sandbox, node: u16) -> Client {
    // The first address is dead.
    Client::connect([sandbox.address(9), sandbox.address(node)])
        .await
        .unwrap()
        .with_timeout(TIMEOUT)
}

#[tokio::test(flavor = "multi_thread")]
async fn clones_work_from_many_tasks() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up --bricks 6");
    let client = connect(&sandbox, 0).await;
    let task = |number: u32| {
        let client = client.with_write_mode(
            [WriteMode::SinglePhase, WriteMode::Linearizable][number as usize % 2],
        );
        tokio::spawn(async move {
            client.put(number.to_be_bytes(), number.to_string()).await.unwrap();
            assert_eq!(
                client.get(number.to_be_bytes()).await.unwrap().unwrap(),
                number.to_string()
            );
        })
    };
    for task in (0..300).map(task).collect::<Vec<_>>() {
        task.await.unwrap();
    }
    assert!(client.delete(7u32.to_be_bytes()).await.unwrap());
    let (mut keys, mut cursor) = (0, None);
    while cursor != Some(0) {
        let page = client.scan(cursor.unwrap_or(0), 64).await.unwrap();
        (keys, cursor) = (keys + page.keys.len(), Some(page.cursor));
    }
    assert_eq!(keys, 299);
    assert!(matches!(client.put("k", vec![0; (16 << 20) + 1]).await, Err(Error::Invalid(_))));
    assert!(matches!(client.with_table(16), Err(Error::Invalid(_))));
}

#[tokio::test]
async fn it_outlives_the_node_that_it_was_told_of() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let client = connect(&sandbox, 1).await;
    client.put("k", "v").await.unwrap();
    signal(sandbox.status().bricks[1].node_pid.unwrap(), Signal::KILL);
    let for_an_hour = PutOptions::new().expire_after(Duration::from_secs(3600));
    client.put_with("k", "w", for_an_hour).await.unwrap();
    assert!(
        client.metadata("k").await.unwrap().unwrap().time_to_live > Some(Duration::from_secs(3000))
    );
    sandbox.redis(2).expect("GET k => w");
}

#[tokio::test]
async fn an_unknown_write_is_settled_by_another_client_with_its_cookie() {
    let sandbox = Sandbox::new();
    // With rare beacons, the writer does not learn in time that the bricks are frozen.
    let mut launch = sandbox.server("launch");
    let _cluster =
        crate::support::Server::spawn(launch.env("DSTORE_CLUSTER_BEACON_PERIOD", "10s")).ready();
    let (writer, other) = (connect(&sandbox, 0).await, connect(&sandbox, 2).await);
    let frozen: Vec<_> =
        sandbox.status().bricks[1..].iter().map(|brick| brick.pid.unwrap()).collect();
    frozen.iter().for_each(|&pid| crate::support::freeze(pid));
    let written = writer.with_timeout(Duration::from_millis(200)).put("k", "v").await;
    let Err(Error::Unknown { cookie, .. }) = written else { panic!("{written:?}") };
    let cookie: Cookie = cookie.to_string().parse().unwrap();
    let too_early = other.with_timeout(Duration::from_millis(200)).get_settled("k", cookie).await;
    assert_has(&too_early.unwrap_err().to_string(), "cannot settle yet");
    frozen.iter().for_each(|&pid| signal(pid, Signal::CONT));
    let settled = other.get_settled("k", cookie).await.unwrap();
    assert_eq!(writer.get("k").await.unwrap(), settled);
}

#[tokio::test]
async fn bad_addresses_are_refused_at_once() {
    assert!(matches!(Client::connect(["no-port"]).await, Err(Error::Invalid(_))));
    assert!(matches!(Client::connect([""; 0]).await, Err(Error::Invalid(_))));
}
