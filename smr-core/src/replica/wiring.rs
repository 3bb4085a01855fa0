//! Makes a replica's links for each era, and carries activations between them and its host.

use std::{sync::Arc, task::Context, time::Duration};

use futures_util::future::join_all;
use smr_engine::{Host, Now, Role, charter::Charter};
use smr_transport::{Endpoint, Limits, Transport};
use tokio::{sync::watch, task::JoinSet, time::sleep};

use super::{guests, port::Port};
use crate::{
    ClientKey, ClusterConfig, ReplicaConfig,
    config::Keys,
    eras::{KnownEras, News},
    link::{self, Credentials, Pass},
};

/// How often a retired replica, or one whose era has closed, asks where the cluster has gone; and
/// how often the links' chain is renewed.
const VISIT_GAP: Duration = Duration::from_secs(5);

/// Makes a transport that speaks as a key, unless only the replica's user can.
pub(crate) type Rekey =
    Option<Box<dyn Fn(&ClientKey) -> std::io::Result<Arc<dyn Transport>> + Send>>;

pub(super) struct Wiring {
    /// The configuration as of the era that the links are for.
    present: watch::Sender<Arc<ReplicaConfig>>,
    keys: Arc<Keys>,
    port: Port,
    rekey: Rekey,
    limits: Limits,
    /// That of the replica's own client.
    instance: u64,
    known: Arc<KnownEras>,
    news: News,
    absorbed: Duration,
    visits: JoinSet<()>,
}

impl Wiring {
    pub fn new(
        (config, keys): (ReplicaConfig, Arc<Keys>),
        (port, rekey): (Port, Rekey),
        limits: Limits,
        instance: u64,
    ) -> Wiring {
        let (known, news) = KnownEras::new(config.cluster.chain());
        Wiring {
            present: watch::Sender::new(Arc::new(config)),
            keys,
            port,
            rekey,
            limits,
            instance,
            known,
            news,
            absorbed: Duration::ZERO,
            visits: JoinSet::new(),
        }
    }

    pub fn present(&self) -> watch::Receiver<Arc<ReplicaConfig>> {
        self.present.subscribe()
    }

    /// The links for the era that `host` is in, and the configuration as of that.
    pub fn connect(
        &mut self,
        host: &mut Host,
        now: Now,
    ) -> Result<(Endpoint, Arc<ReplicaConfig>), String> {
        self.absorb(host, now);
        let (before, seat) = (self.present.borrow().clone(), host.seat());
        let key = self.keys.choose(seat.signer.public());
        if key.public() != before.key().public() {
            let rekey = self.rekey.as_ref().ok_or(
                "its next key is in force now; start it again, with a transport that speaks as that",
            )?;
            self.port.transport =
                rekey(&key).map_err(|cause| format!("cannot set up TLS: {cause}"))?;
        }
        let chain = host.chain().up_to(host.members().charter.era);
        let config = Arc::new(before.seated(chain, seat.me, key));
        let transport = &self.port.transport;
        let role = smr_transport::Role::Member {
            index: seat.me.index(),
            listeners: vec![Box::new(self.port.clone())],
            admit: guests::admit(host.members().clone(), seat.signer.clone()),
        };
        let mut links = link::config(&config.cluster, transport, role, self.known.clone());
        (links.limits.guests, links.limits.strangers) = (self.limits.guests, self.limits.strangers);
        self.visits = JoinSet::new();
        match seat.role {
            Role::Voter => {}
            Role::Follower => {
                let credentials = Credentials {
                    instance: self.instance,
                    permit: None,
                    follower: config.permit().map(Pass::from),
                };
                links.credentials = Some(credentials.encode());
            }
            _ => {
                links.members.clear();
                // So that it can send callers on to voters that still run.
                self.keep_calling(&config.cluster, &host.members().charter);
            }
        }
        self.present.send_replace(config.clone());
        Ok((Endpoint::new(links), config))
    }

    /// Hands `host` what the links have learned, and says whether there was anything.
    pub fn gather(&mut self, context: &mut Context<'_>, host: &mut Host, now: Now) -> bool {
        let news = self.news.poll(context);
        if let Some(activation) = &news {
            host.learn(&activation.encode(), now).ok();
        }
        if news.is_some() || now.elapsed >= self.absorbed + VISIT_GAP {
            self.absorb(host, now);
            if let Some(next) = host.awaited().filter(|_| self.visits.is_empty()) {
                let config = self.present.borrow().clone();
                self.keep_calling(&config.cluster, &next);
            }
        }
        news.is_some()
    }

    /// Asks the voters of `charter` for activations, until the links are made anew.
    fn keep_calling(&mut self, cluster: &ClusterConfig, charter: &Charter) {
        let addresses = Vec::from_iter(charter.voters.iter().map(|voter| voter.address.clone()));
        let (transport, known) = (self.port.transport.clone(), self.known.clone());
        let ours = link::identity(cluster);
        self.visits.spawn(async move {
            loop {
                let visit =
                    |address| smr_transport::visit(&*transport, address, &ours, known.clone());
                join_all(addresses.iter().map(String::as_str).map(visit)).await;
                sleep(VISIT_GAP).await;
            }
        });
    }

    /// The host audits its chain, so the links' copy is then replaced by that.
    fn absorb(&mut self, host: &mut Host, now: Now) {
        let (known, had) = (self.known.chain(), host.chain().activations().len());
        for activation in known.activations().skip(had) {
            host.learn(&activation.encode(), now).ok();
        }
        self.known.reset(host.chain());
        self.absorbed = now.elapsed;
    }
}
