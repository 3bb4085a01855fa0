//! What the tests of several modules share.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::{Context, Replica, StateMachine, Status};

pub(crate) const DEADLINE: Duration = Duration::from_secs(90);

/// Adds up its commands, and emits each sum.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Sum(pub u64);

impl StateMachine for Sum {
    type Command = u64;
    type Output = u64;

    fn apply(&mut self, more: u64, context: &Context) -> u64 {
        self.0 += more;
        context.emit("sum", self.0.to_string());
        self.0
    }
}

/// Waits until `find` finds something in the status of `replica`.
pub(crate) async fn eventually<T>(replica: &Replica<Sum>, find: impl Fn(Status) -> Option<T>) -> T {
    let search = async {
        loop {
            match find(replica.monitor().status()) {
                Some(found) => return found,
                None => sleep(Duration::from_millis(20)).await,
            }
        }
    };
    let found = timeout(DEADLINE, search).await;
    found.unwrap_or_else(|_| panic!("{:?}", replica.monitor()))
}
