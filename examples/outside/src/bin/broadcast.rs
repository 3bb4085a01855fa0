//! Two clients broadcast at once, and both deliver the same order.

use smr_core::{
    Failure, LocalCluster,
    broadcast::{Broadcast, Log},
};

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let local = LocalCluster::start(4, Log::default).await?;
    let ann = Broadcast::new(local.client(), local.cluster());
    let bob = Broadcast::new(local.new_client().await?, local.cluster());
    tokio::try_join!(ann.broadcast("tea?"), bob.broadcast("coffee?"))?;

    let (mut at_ann, mut at_bob) = (ann.deliveries(), bob.deliveries());
    let first = at_ann.next().await?;
    assert_eq!(first, at_bob.next().await?);
    println!("{:?} came first", first.message);

    // A reader that stored the cursor goes on from there, after a restart too.
    let second = bob.deliveries_after(&first.cursor).next().await?;
    assert_eq!(second, at_ann.next().await?);
    println!("{:?} came second", second.message);
    Ok(())
}
