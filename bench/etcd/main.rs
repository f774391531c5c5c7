//! The load of `dstore bench`, for etcd through gRPC. Needs `protoc` to build.

#[path = "../../src/bench/mod.rs"]
mod bench;

use bytes::Bytes;
use clap::Parser;
use etcd_client::{Client, KvClient};

#[derive(Parser)]
struct Line {
    /// The member that all clients share one connection to
    endpoint: String,
    #[command(flatten)]
    workload: bench::Workload,
}

impl bench::Driver for KvClient {
    type Error = etcd_client::Error;

    async fn get(&mut self, key: &str) -> Result<Option<Bytes>, Self::Error> {
        let mut found = KvClient::get(self, key, None).await?;
        Ok(found.take_kvs().pop().map(|pair| pair.into_key_value().1.into()))
    }

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), Self::Error> {
        KvClient::put(self, key, value, None).await.map(drop)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let Line { endpoint, workload } = Line::parse();
    let client = Client::connect([endpoint], None).await?.kv_client();
    let drivers = vec![client; workload.clients as usize];
    let report =
        tokio::task::LocalSet::new().run_until(bench::run(workload, drivers, |_, _| {})).await?;
    println!("{}", serde_json::to_string(&report)?);
    Ok(())
}
