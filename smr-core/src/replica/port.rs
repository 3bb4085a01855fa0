//! A replica's port for peers and clients, which stays open from era to era.

use std::{io, sync::Arc};

use smr_transport::{Incoming, Listener, Transport, async_trait};
use tokio::sync::Mutex;

/// The listener, with the transport whose key it speaks as.
type Open = Option<(Arc<dyn Transport>, Box<dyn Listener>)>;

/// Each era's endpoint gets a clone.
#[derive(Clone)]
pub(super) struct Port {
    address: String,
    pub transport: Arc<dyn Transport>,
    open: Arc<Mutex<Open>>,
}

impl Port {
    pub async fn listen(address: &str, transport: Arc<dyn Transport>) -> io::Result<Port> {
        let listener = transport.listen(address).await?;
        Ok(Port {
            address: address.into(),
            open: Arc::new(Mutex::new(Some((transport.clone(), listener)))),
            transport,
        })
    }
}

#[async_trait]
impl Listener for Port {
    /// Listens anew if the transport is another, as it is after a change of key.
    async fn accept(&mut self) -> io::Result<Incoming> {
        let mut open = self.open.lock().await;
        open.take_if(|(transport, _)| !Arc::ptr_eq(transport, &self.transport));
        let (_, listener) = match &mut *open {
            Some(open) => open,
            closed => closed.insert((
                self.transport.clone(),
                self.transport.listen(&self.address).await?,
            )),
        };
        listener.accept().await
    }
}
