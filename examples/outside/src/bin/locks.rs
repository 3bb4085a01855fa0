//! A lock service with leases. A waiter is told when its lock comes free, and never polls.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smr_core::{Client, Context, Failure, LocalCluster, PublicKey, StateMachine, Timestamp};

/// Each lock's holder, and the end of its lease.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Locks(BTreeMap<String, (PublicKey, Timestamp)>);

impl StateMachine for Locks {
    /// A lock, and for how many milliseconds to take or keep it. Zero gives it up.
    type Command = (String, u64);
    type Output = bool;

    fn apply(&mut self, (lock, millis): (String, u64), context: &Context) -> bool {
        let lease = (
            context.client,
            Timestamp(context.time.0.saturating_add(millis)),
        );
        let held = self.0.entry(lock).or_insert(lease);
        if held.0 == context.client {
            *held = lease;
        }
        held.0 == context.client
    }

    fn wake_at(&self) -> Option<Timestamp> {
        self.0.values().map(|(_, end)| *end).min()
    }

    fn wake(&mut self, context: &Context) {
        for (lock, _) in self.0.extract_if(.., |_, (_, end)| *end <= context.time) {
            context.emit(lock, "free");
        }
    }
}

async fn acquire(client: &Client<Locks>, lock: &str, millis: u64) -> Result<(), Failure> {
    while let (false, position) = client.submit_at((lock.into(), millis)).await? {
        // After a gap it may be free too, so either way it is worth another try.
        client.subscribe(lock, position).next().await.ok();
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let local = LocalCluster::start(4, Locks::default).await?;
    let (first, second) = (local.client(), local.new_client().await?);
    acquire(&first, "printer", 300).await?;
    acquire(&second, "printer", 60_000).await?;
    assert!(!first.submit(("printer".into(), 300)).await?);
    println!("the first lease ended, and the waiter holds the lock");
    Ok(())
}
