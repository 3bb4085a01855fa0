//! A counter on four replicas, any one of which may crash or lie.
use serde::{Deserialize, Serialize};
use smr_core::{Context, LocalCluster, StateMachine};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Counter(i64);

impl StateMachine for Counter {
    type Command = i64;
    type Output = i64;
    fn apply(&mut self, delta: i64, _: &Context) -> i64 {
        self.0 = self.0.saturating_add(delta);
        self.0
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let cluster = LocalCluster::start(4, Counter::default).await?;
    for delta in [5, 7, -2] {
        let sum = cluster.client().submit(delta).await?;
        println!("{delta:+} gives {sum}");
    }
    Ok(())
}
