//! A whole cluster in one process.

use std::{
    fmt,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use smr_engine::store::FIRST_START;
use smr_mvc::Quorum;
use smr_transport::{Key, Network, Transport};
use tempfile::TempDir;

use crate::{
    Client, ClientKey, ClusterConfig, Remote, Replica, ReplicaConfig, Rules, StartError,
    StateMachine, Tuning,
    config::dealer::{Deal, Place},
};

/// A cluster for trying out and testing a state machine.
///
/// Its replicas are the real ones, with signatures and syncs. Their links are in
/// memory, and their data is in a temporary folder that goes when the cluster does.
pub struct LocalCluster<S: StateMachine> {
    /// They come first, so that they have stopped when the folder is removed.
    replicas: Vec<Option<Replica<S>>>,
    client: Client<S>,
    genesis: Arc<dyn Fn() -> S + Send + Sync>,
    deal: Deal,
    network: Network,
    _folder: TempDir,
}

impl<S: StateMachine> LocalCluster<S> {
    /// Starts `replicas` replicas, each with the state that `genesis` makes.
    pub async fn start(
        replicas: usize,
        genesis: impl Fn() -> S + Send + Sync + 'static,
    ) -> Result<LocalCluster<S>, StartError> {
        LocalCluster::start_with(replicas, genesis, Rules::default(), Tuning::default()).await
    }

    /// Like [`start`](Self::start), with other settings.
    pub async fn start_with(
        replicas: usize,
        genesis: impl Fn() -> S + Send + Sync + 'static,
        rules: Rules,
        tuning: Tuning,
    ) -> Result<LocalCluster<S>, StartError> {
        // On a network in memory, an address is only a name.
        let place = |port| Place::at(SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        let quorum = Quorum::new(replicas).map_err(StartError::new)?;
        let places: Vec<_> = (1..).take(quorum.n()).map(place).collect();
        let mut deal = Deal::new("local", &places).map_err(StartError::new)?;
        let no_folder = |cause| StartError::new(format!("cannot make a temporary folder: {cause}"));
        let folder = TempDir::with_prefix("smr-").map_err(no_folder)?;
        deal.cluster.rules = rules;
        for config in &mut deal.replicas {
            (config.cluster, config.tuning) = (deal.cluster.clone(), tuning.clone());
            config.data = folder.path().join(&config.data);
            fs::create_dir_all(&config.data).map_err(no_folder)?;
            File::create(config.data.join(FIRST_START)).map_err(no_folder)?;
        }
        let network = Network::default();
        let mut cluster = LocalCluster {
            replicas: places.iter().map(|_| None).collect(),
            client: connect(&deal, &network, &deal.client)?,
            genesis: Arc::new(genesis),
            deal,
            network,
            _folder: folder,
        };
        for index in 0..replicas {
            cluster.restart(index).await?;
        }
        Ok(cluster)
    }

    /// A handle to the cluster's first client.
    pub fn client(&self) -> Client<S> {
        self.client.clone()
    }

    /// A further client, with a key of its own.
    pub async fn new_client(&self) -> Result<Client<S>, StartError> {
        let admit = |key: ClientKey| key.admitted(&self.deal.cluster, &self.deal.authority);
        let key = ClientKey::generate()
            .and_then(admit)
            .map_err(StartError::new)?;
        connect(&self.deal, &self.network, &key)
    }

    /// The replica with this index, if it runs.
    pub fn replica(&self, index: usize) -> Option<&Replica<S>> {
        self.replicas.get(index)?.as_ref()
    }

    /// What its `cluster.toml` would say.
    pub fn cluster(&self) -> &ClusterConfig {
        &self.deal.cluster
    }

    /// The configuration of the replica with this index.
    pub fn config(&self, index: usize) -> Option<&ReplicaConfig> {
        self.deal.replicas.get(index)
    }

    /// Stops one replica, if it runs. Its data stays.
    pub async fn stop(&mut self, index: usize) {
        if let Some(replica) = self.replicas.get_mut(index).and_then(Option::take) {
            replica.shutdown().await;
        }
    }

    /// Stops one replica if it runs, and starts it from its data.
    pub async fn restart(&mut self, index: usize) -> Result<(), StartError> {
        self.stop(index).await;
        let unknown = || StartError::new(format!("there is no replica {index}"));
        let config = self.config(index).ok_or_else(unknown)?.clone();
        let (genesis, transport) = (self.genesis.clone(), join(&self.network, config.key()));
        let replica =
            Replica::start_in_folder(config, move || genesis(), (transport, None)).await?;
        self.replicas[index] = Some(replica);
        Ok(())
    }

    /// Has the log close the present era with its next charter, as `edit` leaves that. If that has
    /// other voters, they hold the keys `newcomers`.
    #[cfg(test)]
    pub(crate) async fn amend(
        &self,
        newcomers: &[ClientKey],
        edit: impl FnOnce(&mut smr_engine::charter::Charter),
    ) {
        use smr_engine::{crypto::Signer, era::Amendment};

        let present = self.replicas.iter().flatten().map(Replica::cluster);
        let mut charter = present
            .max_by_key(ClusterConfig::era)
            .unwrap()
            .membership()
            .charter
            .next();
        edit(&mut charter);
        let acceptance = Amendment::acceptance(&charter.digest());
        let acceptances = newcomers.iter().map(|key| key.sign(&acceptance));
        let mut amendment = Amendment::new(charter, acceptances.collect());
        amendment.sign(&self.deal.authority);
        let client = connect::<S>(&self.deal, &self.network, &self.deal.authority).unwrap();
        let remote = client
            .remote()
            .clone()
            .with_timeout(crate::testing::DEADLINE);
        assert_eq!(remote.amend(&amendment).await, Ok(Ok(())));
    }

    /// Stops every replica and removes their data. Dropping does the same, but blocks.
    pub async fn shutdown(mut self) {
        for index in 0..self.replicas.len() {
            self.stop(index).await;
        }
    }
}

fn join(network: &Network, key: &ClientKey) -> Arc<dyn Transport> {
    Arc::new(network.join(Key(key.public().0)))
}

fn connect<S: StateMachine>(
    deal: &Deal,
    network: &Network,
    key: &ClientKey,
) -> Result<Client<S>, StartError> {
    let remote = Remote::over(&deal.cluster, key, join(network, key));
    remote.map(Client::on).map_err(StartError::new)
}

impl<S: StateMachine> fmt::Debug for LocalCluster<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LocalCluster").field(&self.replicas).finish()
    }
}
