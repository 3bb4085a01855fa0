//! The activations that a replica's or a client's links know of, and pass on.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
};

use bytes::Bytes;
use smr_engine::{
    Era,
    era::{Activation, Chain, Learned},
    keys::Keypair,
};
use smr_transport::History;
use tokio::sync::mpsc;

/// Handshakes run aside, so they share this with the task that owns the links.
pub(crate) struct KnownEras {
    chain: Mutex<Chain>,
    checker: Keypair,
    news: mpsc::Sender<Arc<Activation>>,
}

/// Wakes the owner of the links when they have learned something.
pub(crate) struct News(mpsc::Receiver<Arc<Activation>>);

impl KnownEras {
    pub fn new(chain: Chain) -> (Arc<KnownEras>, News) {
        let (news, receiver) = mpsc::channel(1);
        let known = KnownEras {
            chain: Mutex::new(chain),
            checker: Keypair::checker(),
            news,
        };
        (Arc::new(known), News(receiver))
    }

    pub fn chain(&self) -> Chain {
        self.held().clone()
    }

    /// Goes by `chain` from now on.
    pub fn reset(&self, chain: &Chain) {
        *self.held() = chain.clone();
    }

    fn held(&self) -> MutexGuard<'_, Chain> {
        self.chain.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl History for KnownEras {
    fn proof(&self, era: u64) -> Option<Bytes> {
        Some(self.held().activation(Era(era))?.encode())
    }

    fn learn(&self, era: u64, proof: &[u8]) -> bool {
        let activation =
            Activation::decode(proof).filter(|it| it.amendment.charter.era == Era(era));
        let Some(activation) = activation.map(Arc::new) else {
            return false;
        };
        let learned = self.held().add(activation.clone(), &self.checker);
        if matches!(learned, Ok(Learned::New | Learned::Fork(_))) {
            // If this is full, the owner is about to look at the chain anyway.
            self.news.try_send(activation).ok();
        }
        learned.is_ok()
    }
}

impl News {
    /// An activation that was new to the chain, or a sibling of one in it. More may have come since.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Option<Arc<Activation>> {
        match self.0.poll_recv(context) {
            Poll::Ready(activation) => activation,
            Poll::Pending => None,
        }
    }
}
