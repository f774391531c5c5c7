//! Measures the Rust client: 64 callers, 1 KiB values, 100,000 keys in table 15.
//!
//! ```text
//! cargo run --release --example throughput [HOST:PORT]
//! ```

use std::time::Instant;

use dstore::{Bytes, Client, Error};
use futures_util::future::try_join_all;

const CALLERS: usize = 64;
const KEYS: usize = 100_000;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let node = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:6379".into());
    let client = Client::connect([node]).await?.with_table(15)?;
    let value: Bytes = std::iter::repeat_with(|| fastrand::u8(..)).take(1024).collect();
    measure("writes", async |key| client.put(key, value.clone()).await).await?;
    measure("reads", async |key| {
        assert_eq!(client.get(key).await?.as_ref(), Some(&value));
        Ok(())
    })
    .await
}

async fn measure(what: &str, call: impl AsyncFn(String) -> Result<(), Error>) -> Result<(), Error> {
    let started = Instant::now();
    let caller = async |first| {
        for key in (first..KEYS).step_by(CALLERS) {
            call(format!("key:{key}")).await?;
        }
        Ok::<_, Error>(())
    };
    try_join_all((0..CALLERS).map(caller)).await?;
    println!("{:.0} {what}/s", KEYS as f64 / started.elapsed().as_secs_f64());
    Ok(())
}
