//! The trusted dealer: it makes every key of a new cluster, and so sees them all.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use smr_mvc::{Quorum, ThresholdCoin};

use super::{
    ClientKey, ClusterConfig, Error, Listen, Member, ReplicaConfig,
    client::random,
    cluster::check_member,
    file::Source,
    value::{Hex, split_host},
};
use crate::{Digest, Rules, Tuning};

/// Replica `i` has the three ports from the base port plus `i` times this.
const PORT_STRIDE: usize = 10;

/// The keys and configuration of a whole cluster.
#[derive(Clone, Debug)]
pub struct Deal {
    /// The public part. Each replica's configuration has a copy of its own.
    pub cluster: ClusterConfig,
    /// Each replica's configuration, with the data folder `replica-i/data`.
    pub replicas: Vec<ReplicaConfig>,
    /// A client with a permit.
    pub client: ClientKey,
    /// The key that signs permits.
    pub authority: ClientKey,
}

/// Where one replica of a new cluster will be.
#[derive(Clone, Debug)]
pub struct Place {
    /// The `host:port` at which others reach it.
    pub address: String,
    /// What it binds.
    pub listen: Listen,
}

impl Place {
    /// A replica that listens only for peers and native clients, at `address`.
    pub fn at(address: SocketAddr) -> Place {
        Place {
            address: address.to_string(),
            listen: Listen {
                peers: address,
                app: None,
                http: None,
            },
        }
    }

    /// The usual three ports of replica `index` on `host`, which may name a first port of its own.
    pub fn on_host(host: &str, index: usize, base_port: u16) -> Result<Place, Error> {
        let (host, port) = split_host(host.trim()).map_err(Error::new)?;
        let first = port.map_or(usize::from(base_port) + PORT_STRIDE * index, usize::from);
        let Ok(port @ 1..=65_533) = u16::try_from(first) else {
            return Err(Error::new(format!(
                "replica {index} would need ports {first} to {}, but ports run from 1 to 65535",
                first + 2
            )));
        };
        let loopback = IpAddr::from(Ipv4Addr::LOCALHOST);
        let (address, bind) = match host.parse::<IpAddr>() {
            Ok(ip) if ip.is_unspecified() => {
                return Err(Error::new(format!(
                    "peers cannot connect to {ip}; name the host"
                )));
            }
            Ok(ip) if ip.is_loopback() => (SocketAddr::new(ip, port).to_string(), ip),
            Ok(IpAddr::V4(ip)) => (format!("{ip}:{port}"), Ipv4Addr::UNSPECIFIED.into()),
            Ok(IpAddr::V6(ip)) => (format!("[{ip}]:{port}"), Ipv6Addr::UNSPECIFIED.into()),
            Err(_) if host == "localhost" => (format!("{host}:{port}"), loopback),
            Err(_) => (format!("{host}:{port}"), Ipv6Addr::UNSPECIFIED.into()),
        };
        let listen = Listen {
            peers: SocketAddr::new(bind, port),
            app: Some(SocketAddr::new(loopback, port + 1)),
            http: Some(SocketAddr::new(loopback, port + 2)),
        };
        Ok(Place { address, listen })
    }
}

impl Deal {
    /// A new cluster with one replica at each place, from the system's randomness.
    pub fn new(app: &str, places: &[Place]) -> Result<Deal, Error> {
        Deal::from_seed(app, places, random()?)
    }

    /// The cluster that `seed` stands for. Whoever knows the seed has every key.
    pub fn from_seed(app: &str, places: &[Place], seed: [u8; 32]) -> Result<Deal, Error> {
        let quorum = Quorum::new(places.len()).map_err(Error::new)?;
        let derive = |what: &str| Digest::of("smr dealer 1", &[&seed, what.as_bytes()]);
        let key = |what: &str| ClientKey::from_secret(derive(what).0);
        let keys: Vec<_> = quorum
            .replicas()
            .map(|i| key(&format!("replica {i}")))
            .collect();
        let (coin, shares) = ThresholdCoin::deal(quorum, derive("coin").0);
        let authority = key("authority");

        let mut members = Vec::new();
        for (key, place) in keys.iter().zip(places) {
            let name = Member::usual_name(members.len());
            let member = Member::new(&name, &place.address, key.public());
            check_member(&member, &members).map_err(Error::new)?;
            members.push(member);
        }
        let cluster = ClusterConfig {
            id: derive("id"),
            app: app.to_owned(),
            replicas: members,
            rules: Rules::default(),
            clients: Default::default(),
            authority: Some(authority.public()),
            replicas_as_clients: true,
            quorum,
            coin: Hex(coin.to_bytes().to_vec()),
            administrators: Default::default(),
            chain: None,
            addresses: Default::default(),
        };
        let replicas = (quorum.replicas().zip(places).zip(keys).zip(shares))
            .map(|(((replica, place), key), share)| ReplicaConfig {
                replica,
                cluster: cluster.clone(),
                listen: place.listen,
                data: format!("replica-{replica}/data").into(),
                tuning: Tuning::default(),
                key,
                coin_share: Some(Hex(share.to_bytes().to_vec())),
                former_key: None,
                permit: None,
                activations: None,
                source: Source::default(),
            })
            .collect();
        Ok(Deal {
            client: key("client").admitted(&cluster, &authority)?,
            cluster,
            replicas,
            authority,
        })
    }
}
