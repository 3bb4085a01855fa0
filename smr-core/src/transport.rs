//! The network under replicas and clients, for those who bring their own.
//!
//! A [`Transport`] makes byte streams, and proves which key holds the other end. smr adds framing,
//! time limits, reconnection and flow control. Give one to
//! [`Replica::start_with`](crate::Replica::start_with) and [`Client::over`], after
//! [`check_transport`](crate::conformance::check_transport) has passed it.

use std::sync::Arc;

#[doc(inline)]
pub use smr_transport::{
    Incoming, Key, Listener, Memory, Network, Secured, Stream, Tls, Transport, async_trait,
};

use crate::{Client, ClientKey, ClusterConfig, Error, Remote, StateMachine};

impl<S: StateMachine> Client<S> {
    /// Like [`new`](Self::new), over a transport that speaks as `key`.
    pub fn over(
        cluster: &ClusterConfig,
        key: &ClientKey,
        transport: Arc<dyn Transport>,
    ) -> Result<Client<S>, Error> {
        Remote::over(cluster, key, transport).map(Client::on)
    }
}
