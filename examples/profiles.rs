//! Keeps a profile and a login. Start `dstore up`, then:
//!
//! ```text
//! cargo run --example profiles [HOST:PORT]
//! ```

use std::time::Duration;

use dstore::{Client, Error, PutOptions};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let node = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:6379".into());
    let client = Client::connect([node]).await?;

    // A write has three outcomes.
    match client.put("profile:7", "theme=dark").await {
        Ok(()) => println!("saved"),
        Err(Error::Unknown { cookie, .. }) => {
            // After this read, the write has either happened or never will.
            let settled = client.get_settled("profile:7", cookie).await?;
            println!("settled as {settled:?}");
        }
        Err(not_applied) => return Err(not_applied),
    }
    println!("profile: {:?}", client.get("profile:7").await?);

    let half_an_hour = PutOptions::new().expire_after(Duration::from_secs(1800));
    client.put_with("login:7", "token", half_an_hour).await?;
    println!("login: {:?}", client.metadata("login:7").await?);

    let mut cursor = 0;
    loop {
        let page = client.scan(cursor, 100).await?;
        page.keys.iter().for_each(|key| println!("key: {key:?}"));
        cursor = page.cursor;
        if cursor == 0 {
            break;
        }
    }

    println!("logged out: {}", client.delete("login:7").await?);
    Ok(())
}
