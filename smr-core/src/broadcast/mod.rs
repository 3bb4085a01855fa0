//! Total-order broadcast: any client sends bytes, and all deliver them in one order.
//!
//! ```
//! use smr_core::{Failure, LocalCluster, broadcast::{Broadcast, Log}};
//!
//! # #[tokio::main] async fn main() -> Result<(), Failure> {
//! let local = LocalCluster::start(4, Log::default).await?;
//! let group = Broadcast::new(local.client(), local.cluster());
//! group.broadcast("hello").await?;
//! assert_eq!(group.deliveries().next().await?.message, "hello");
//! # Ok(()) }
//! ```
//!
//! It is [`blocks`](crate::blocks), one transaction at a time. `docs/broadcast.md` is the guide.

mod deliveries;
mod handle;
#[cfg(test)]
mod tests;

pub use self::{
    deliveries::{Cursor, Deliveries, Delivery},
    handle::{Broadcast, Log},
};
#[doc(no_inline)]
pub use crate::blocks::{Error, Place};
