//! Calls on replicas to learn which eras have begun, and to tell them.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use smr_transport::{Tls, Transport};
use tokio::time::timeout;

use super::error::{Error, Finding, invalid};
use crate::{ClientKey, ClusterConfig, Era, PublicKey, candidate::CALL_PATIENCE, link};

/// The pause between two looks at the cluster.
pub(super) const POLL: Duration = Duration::from_millis(100);

/// What a [`sync`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Synced {
    /// The cluster in the last era that anyone knew of.
    pub cluster: ClusterConfig,
    /// Each address that was called, with the era that its replica was in, or why none answered.
    pub replicas: Vec<(String, Result<Era, String>)>,
}

/// Calls the voters of `cluster`, and the replicas at `addresses` too. Afterwards the result and
/// all that answered know every era that any of them knew. It takes no key.
pub async fn sync(cluster: &ClusterConfig, addresses: &[String]) -> Result<Synced, Error> {
    let (transport, mut cluster) = (tls(&ClientKey::generate()?)?, cluster.clone());
    loop {
        let voters = cluster.replicas.iter().map(|voter| voter.address.clone());
        let mut all = Vec::from_iter(voters);
        let others = Vec::from_iter(addresses.iter().filter(|it| !all.contains(it)).cloned());
        all.extend(others);
        let calls = join_all(all.iter().map(|it| call(&cluster, &*transport, it))).await;
        let told = calls.iter().flatten().map(|answer| &answer.cluster);
        match told.max_by_key(|told| told.era()) {
            Some(later) if later.era() > cluster.era() => cluster = later.clone(),
            _ => {
                let eras = calls.into_iter().map(|call| call.map(|answer| answer.era));
                let replicas = all.into_iter().zip(eras).collect();
                return Ok(Synced { cluster, replicas });
            }
        }
    }
}

pub(super) fn tls(key: &ClientKey) -> Result<Arc<dyn Transport>, Error> {
    let tls = Tls::new(&key.secret());
    Ok(Arc::new(tls.map_err(|cause| {
        invalid(format!("cannot set up TLS: {cause}"))
    })?))
}

/// Who answered at an address.
pub(super) struct Answer {
    pub key: PublicKey,
    /// The era that it was in, and so has the activation of on its disk.
    pub era: Era,
    /// The caller's cluster, with the eras that it was told of.
    pub cluster: ClusterConfig,
}

pub(super) async fn call(
    cluster: &ClusterConfig,
    transport: &dyn Transport,
    address: &str,
) -> Result<Answer, String> {
    match timeout(CALL_PATIENCE, link::visit(cluster, transport, address)).await {
        Ok(Ok((visited, cluster))) => Ok(Answer {
            key: PublicKey(visited.key.0),
            era: Era(visited.era),
            cluster,
        }),
        Ok(Err(why)) => Err(smr_transport::printable(why.to_string().as_bytes())),
        Err(_) => Err("it did not answer in time".into()),
    }
}

/// Whether `n - t` voters of the last era of `cluster` have entered that. If not, the others.
pub(super) async fn is_held(
    cluster: &ClusterConfig,
    transport: &dyn Transport,
) -> Result<(), Vec<Finding>> {
    let mut calls = FuturesUnordered::from_iter(cluster.replicas.iter().map(|voter| async move {
        let what = match call(cluster, transport, &voter.address).await {
            Ok(answer) if answer.key == voter.key && answer.era >= cluster.era() => return Ok(()),
            Ok(_) => format!("has not entered era {}", cluster.era()),
            Err(why) => format!("does not answer at {}: {why}", voter.address),
        };
        Err(Finding::new(&voter.name, what))
    }));
    let (mut holders, mut others) = (0, Vec::new());
    while holders < cluster.quorum().live() {
        match calls.next().await {
            Some(Ok(())) => holders += 1,
            Some(Err(finding)) => others.push(finding),
            None => {
                others.sort_by(|a, b| a.name.cmp(&b.name));
                return Err(others);
            }
        }
    }
    Ok(())
}
