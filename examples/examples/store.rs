//! The key-value store through a native client, with a replica down: `cargo run --example store`.

use smr_core::{Failure, LocalCluster};
use smr_kv::{Command, Store};

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let mut cluster = LocalCluster::start(4, Store::default).await?;
    let client = cluster.client();
    client.submit(Command::set("stock", "10")).await?;

    cluster.stop(3).await;
    let sale = [
        Command::new(["DECR", "stock"])?,
        Command::new(["INCR", "sold"])?,
    ];
    let replies = client.submit(Command::transaction(sale)).await?;
    println!("in stock and sold: {replies:?}");
    Ok(())
}
