use std::{
    io,
    net::TcpListener,
    sync::{Arc, OnceLock},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, duplex, split},
    sync::{Mutex, mpsc},
    task::yield_now,
};

use crate::{
    ClientKey,
    conformance::{
        check_transport,
        transport::{Rig, Rule},
    },
    transport::{
        Incoming, Key, Listener, Memory, Network, Secured, Stream, Tls, Transport, async_trait,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Bug {
    None,
    TakesAllCallersForTheFirst,
    FlipsABit,
    NeverCloses,
    BuffersAll,
    AwaitsAfterTakingACaller,
    OneHandshakeAtATime,
    KeepsItsAddress,
    RemembersTheHostsKey,
}

struct Faulty(Memory, Bug, OnceLock<Key>);

#[async_trait]
impl Transport for Faulty {
    async fn dial(&self, address: &str) -> io::Result<Secured> {
        let (key, stream) = self.0.dial(address).await?;
        match self.1 {
            Bug::RemembersTheHostsKey => Ok((*self.2.get_or_init(|| key), stream)),
            bug => Ok((key, relayed(stream, bug))),
        }
    }

    async fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(Port {
            inner: Some(self.0.listen(address).await?),
            bug: self.1,
            first: Arc::default(),
            turn: Arc::default(),
        }))
    }
}

/// Passes what the caller writes through a queue.
fn relayed(inner: Box<dyn Stream>, bug: Bug) -> Box<dyn Stream> {
    let (outer, middle) = duplex(1 << 16);
    let ((mut from_caller, mut to_caller), (mut from_host, mut to_host)) =
        (split(middle), split(inner));
    let (queue, mut queued) = mpsc::channel(if bug == Bug::BuffersAll { 1 << 20 } else { 1 });
    tokio::spawn(async move {
        let (mut piece, mut total) = (vec![0; 1 << 16], 0);
        while let Ok(len @ 1..) = from_caller.read(&mut piece).await {
            total += len;
            piece[0] ^= u8::from(bug == Bug::FlipsABit && total == len);
            queue.send(piece[..len].to_vec()).await.ok();
        }
    });
    tokio::spawn(async move {
        while let Some(piece) = queued.recv().await {
            to_host.write_all(&piece).await.ok();
        }
        if bug != Bug::NeverCloses {
            to_host.shutdown().await.ok();
        }
    });
    tokio::spawn(async move {
        tokio::io::copy(&mut from_host, &mut to_caller).await.ok();
        to_caller.shutdown().await.ok();
    });
    Box::new(outer)
}

struct Port {
    inner: Option<Box<dyn Listener>>,
    bug: Bug,
    first: Arc<OnceLock<Key>>,
    turn: Arc<Mutex<()>>,
}

#[async_trait]
impl Listener for Port {
    async fn accept(&mut self) -> io::Result<Incoming> {
        let (bug, first) = (self.bug, self.first.clone());
        let turn = match bug {
            Bug::OneHandshakeAtATime => Some(self.turn.clone().lock_owned().await),
            _ => None,
        };
        let incoming = self.inner.as_mut().unwrap().accept().await?;
        if bug == Bug::AwaitsAfterTakingACaller {
            yield_now().await;
        }
        Ok(Incoming::new(incoming.origin(), async move {
            let (key, stream) = incoming.secure().await?;
            drop(turn);
            match bug {
                Bug::TakesAllCallersForTheFirst => Ok((*first.get_or_init(|| key), stream)),
                _ => Ok((key, stream)),
            }
        }))
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        if self.bug == Bug::KeepsItsAddress {
            std::mem::forget(self.inner.take());
        }
    }
}

#[tokio::test]
async fn both_transports_pass() {
    let network = Network::default();
    let memory = check_transport(|key| Ok(network.join(Key(key.public().0))), "here");
    assert_eq!(memory.await, Ok(()));
    let free = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let tls =
        async move { check_transport(|key| Tls::new(&key.secret()), &free.to_string()).await };
    assert_eq!(tokio::spawn(tls).await.unwrap(), Ok(()));
}

#[tokio::test]
async fn each_planted_bug_breaks_its_rule() {
    for (bug, broken, hangs) in [
        (Bug::None, None, false),
        (Bug::TakesAllCallersForTheFirst, Some(Rule::Keys), false),
        (Bug::FlipsABit, Some(Rule::Bytes), false),
        (Bug::NeverCloses, Some(Rule::Close), true),
        (Bug::BuffersAll, Some(Rule::Pressure), false),
        (Bug::AwaitsAfterTakingACaller, Some(Rule::Cancel), true),
        (Bug::OneHandshakeAtATime, Some(Rule::Handshakes), true),
        (Bug::KeepsItsAddress, Some(Rule::Address), true),
        (Bug::RemembersTheHostsKey, Some(Rule::Address), false),
    ] {
        let network = Network::default();
        let make = |key: &ClientKey| -> io::Result<Arc<dyn Transport>> {
            Ok(Arc::new(Faulty(
                network.join(Key(key.public().0)),
                bug,
                OnceLock::new(),
            )))
        };
        let patience =
            |rule| Duration::from_secs(if hangs && Some(rule) == broken { 1 } else { 90 });
        let flaw = Rig::new(&make, "here").unwrap().check(patience).await.err();
        assert_eq!(
            flaw.as_ref().map(|flaw| flaw.rule),
            broken.map(Rule::text),
            "{bug:?}: {flaw:?}"
        );
    }
}
