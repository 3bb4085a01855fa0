//! A slow link, on loopback.

use std::{
    io,
    net::Ipv4Addr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    runtime::{Builder, Runtime},
    sync::mpsc,
    time::{Instant, sleep_until},
};

/// Passes connections from some ports on to others, with a delay each way, until it is dropped.
pub struct Relay {
    millis: Arc<AtomicU64>,
    _runtime: Runtime,
}

impl Relay {
    /// Listens on the first port of each route. There is no delay yet.
    pub fn start(routes: impl IntoIterator<Item = (u16, u16)>) -> Relay {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let millis = Arc::<AtomicU64>::default();
        for (from, to) in routes {
            let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, from)));
            let (listener, millis) = (listener.unwrap(), millis.clone());
            runtime.spawn(async move {
                while let Ok((caller, _)) = listener.accept().await {
                    tokio::spawn(connect(caller, to, millis.clone()));
                }
            });
        }
        Relay {
            millis,
            _runtime: runtime,
        }
    }

    /// Delays every byte from now on by this much.
    pub fn delay(&self, delay: Duration) {
        self.millis.store(delay.as_millis() as u64, Relaxed);
    }
}

async fn connect(caller: TcpStream, port: u16, millis: Arc<AtomicU64>) -> io::Result<()> {
    let callee = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    caller.set_nodelay(true).and(callee.set_nodelay(true))?;
    let (caller, callee) = (caller.into_split(), callee.into_split());
    let there = carry(caller.0, callee.1, &millis);
    tokio::try_join!(there, carry(callee.0, caller.1, &millis)).map(drop)
}

/// Reads on while earlier bytes wait, so the delay does not limit the bandwidth.
async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    millis: &AtomicU64,
) -> io::Result<()> {
    let (sender, mut in_flight) = mpsc::unbounded_channel();
    let read = async move {
        let mut buffer = vec![0; 64 << 10];
        while let len @ 1.. = from.read(&mut buffer).await? {
            let due = Instant::now() + Duration::from_millis(millis.load(Relaxed));
            sender.send((due, buffer[..len].to_vec())).ok();
        }
        Ok(())
    };
    let write = async move {
        while let Some((due, bytes)) = in_flight.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(read, write).map(drop)
}
