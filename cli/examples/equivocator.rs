//! A key-value replica that equivocates in every slot, for `bench/run`:
//! `equivocator DIR/replica-3/config.toml`.
//!
//! Each peer is offered another batch or pass for this replica's own slot, and hears it propose
//! another value for every slot. Once a second, it prints how many frames it has forged.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use smr_core::{Digest, Failure, Replica, ReplicaConfig, ReplicaId, Timestamp, command::say};
use smr_engine::{
    Output,
    batch::{EncodedBatch, Value},
    wire::Frame,
};
use smr_kv::Store;

/// Forged batches whose names are remembered.
const REMEMBERED: usize = 256;

struct Liar {
    me: ReplicaId,
    /// The true digest and the peer, and the digest of what that peer was given.
    forgeries: VecDeque<((Digest, ReplicaId), Digest)>,
}

impl Liar {
    /// Says whether the frame now holds a lie.
    fn forge(&mut self, frame: &mut Frame, to: ReplicaId) -> bool {
        let me = self.me;
        for batch in &mut frame.batches {
            if batch.label().is_some_and(|label| label.lane == me) {
                self.forge_batch(batch, to);
            }
        }
        let offered = frame.offer.iter_mut().map(|offer| &mut offer.value);
        let rows = frame.rows.iter_mut().flat_map(|(_, rows)| rows);
        let proposed = rows.filter_map(|row| row.vbb.init.sent.as_mut());
        let values = offered.chain(proposed);
        values
            .map(|value| *value = self.variant(*value, to))
            .count()
            > 0
    }

    fn forge_batch(&mut self, encoded: &mut EncodedBatch, to: ReplicaId) {
        let Some(mut batch) = encoded.decode() else {
            return;
        };
        let name = (encoded.digest(), to);
        batch.stamp = shifted(batch.stamp, to);
        *encoded = batch.encode();
        self.forgeries.truncate(REMEMBERED);
        self.forgeries.push_front((name, encoded.digest()));
    }

    fn variant(&self, value: Value, to: ReplicaId) -> Value {
        match value {
            Value::Skip => Value::Pass(shifted(Timestamp(0), to)),
            Value::Pass(stamp) => Value::Pass(shifted(stamp, to)),
            Value::Batch(mut digest) => {
                let forged = self
                    .forgeries
                    .iter()
                    .find(|forgery| forgery.0 == (digest, to));
                digest.0[0] ^= to.get() + 1;
                Value::Batch(forged.map_or(digest, |forgery| forgery.1))
            }
        }
    }
}

fn shifted(stamp: Timestamp, to: ReplicaId) -> Timestamp {
    Timestamp(stamp.0.saturating_add(u64::from(to.get()) + 1))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Failure> {
    let path = std::env::args_os().nth(1);
    let config = ReplicaConfig::load(path.ok_or("usage: equivocator CONFIG")?)?;
    let (quorum, lies) = (config.cluster.quorum(), Arc::new(AtomicU64::new(0)));
    let mut liar = Liar {
        me: config.replica,
        forgeries: VecDeque::new(),
    };
    let (replica, told) = (Replica::start(config, Store::default).await?, lies.clone());
    let rewrite = move |outputs: &mut Vec<Output>| {
        for output in outputs {
            if let Output::Frame(to, bytes) = output
                && let Ok(mut frame) = Frame::decode(bytes, quorum)
                && liar.forge(&mut frame, *to)
            {
                *bytes = frame.encode();
                told.fetch_add(1, Ordering::Relaxed);
            }
        }
    };
    replica.tamper(rewrite).await;
    loop {
        say(format_args!("forged {}", lies.load(Ordering::Relaxed)))?;
        tokio::select! {
            why = replica.stopped() => return Err(why.into()),
            () = tokio::time::sleep(Duration::from_secs(1)) => {}
        }
    }
}
