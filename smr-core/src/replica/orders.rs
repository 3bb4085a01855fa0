//! Takes an operator's orders to the engine, and says why when one would have no effect.

use std::sync::Arc;

use smr_engine::{Order, Ruling};
use tokio::sync::{mpsc, oneshot, watch};

use super::driver::{Driver, Inspection};
use crate::{Digest, ReplicaConfig, codec};

#[derive(Clone)]
pub(super) struct Orders {
    present: watch::Receiver<Arc<ReplicaConfig>>,
    driver: mpsc::Sender<Inspection>,
}

impl Orders {
    pub fn new(
        present: watch::Receiver<Arc<ReplicaConfig>>,
        driver: mpsc::Sender<Inspection>,
    ) -> Orders {
        Orders { present, driver }
    }

    /// Takes an order that a client carries. Only its signature counts, not who that client is.
    pub async fn receive(self, request: Vec<u8>) -> Result<Vec<u8>, String> {
        let order: Order = codec::decode(&request).map_err(|_| "the order is malformed")?;
        let config = self.present.borrow().clone();
        if !order.binds(config.replica, &config.cluster.membership(), config.key()) {
            return Err("the order is signed by neither the authority nor this replica".into());
        }
        match self.deliver(order).await {
            true => Ok(Vec::new()),
            false => {
                Err("the order is for a loss or a build that this replica does not have now".into())
            }
        }
    }

    /// Gives an order under the replica's own key, and says whether its ticket is current.
    pub async fn give(&self, ruling: Ruling, ticket: Digest) -> bool {
        let config = self.present.borrow().clone();
        let era = config.cluster.membership().era;
        let order = Order::sign(ruling, ticket, config.replica, &era, config.key());
        self.deliver(order).await
    }

    async fn deliver(&self, order: Order) -> bool {
        let (reply, current) = oneshot::channel();
        let deliver = move |driver: &mut Driver| {
            let status = driver.host.engine().status();
            let current = match order.ruling {
                Ruling::Accept => {
                    (status.pending_loss).is_some_and(|pending| pending.ticket == order.ticket)
                }
                Ruling::Acknowledge => status.losses.iter().any(|loss| loss.ticket == order.ticket),
                // A replica that has yet to reach the command needs the order too.
                Ruling::Skip => true,
                Ruling::Switch => status.build.ticket() == order.ticket,
            };
            if current {
                driver.obey(order);
            }
            reply.send(current).ok();
        };
        self.driver.send(Box::new(deliver)).await.is_ok() && current.await == Ok(true)
    }
}
