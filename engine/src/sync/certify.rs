//! Finds a checkpoint's certificate among what peers have sent.
//!
//! Signatures are verified here, where they are used. A bad one is dropped from its sender's
//! cache, so that it is verified once, and is added to `offences`.

use crate::{
    id::Signature,
    peers::{Offence, Peer, Peers},
    setup::Setup,
    store::{Certificate, Checkpoint},
};

/// A certificate for what this replica signed: a peer's, or one made of peers' signatures.
pub(crate) fn certificate_for(
    setup: &Setup,
    peers: &mut Peers,
    (checkpoint, own): (Checkpoint, Signature),
    offences: &mut Vec<Offence>,
) -> Option<Certificate> {
    if let Some(certificate) = peers_certificate(setup, peers, &checkpoint, offences) {
        return Some(certificate);
    }
    let signature = |peer: &Peer| {
        let (_, signature) = peer
            .checkpoints
            .signed
            .iter()
            .find(|(signed, _)| *signed == checkpoint)?;
        Some((peer.id, *signature))
    };
    let mut signatures: Vec<_> = peers
        .iter()
        .filter_map(signature)
        .chain((!setup.is_follower()).then_some((setup.me, own)))
        .collect();
    if signatures.len() < setup.quorum().live() {
        return None;
    }
    let statement = checkpoint.statement(&setup.members.era);
    let is_forged = |(id, signature): &mut _| {
        !setup
            .members
            .signed(&*setup.signer, *id, &statement, signature)
    };
    for (peer, _) in signatures.extract_if(.., is_forged) {
        peers.drop_signatures(peer);
        offences.push(Offence {
            peer,
            what: "a checkpoint's signature that does not verify",
        });
    }
    signatures.sort_unstable();
    (signatures.len() >= setup.quorum().live()).then_some(Certificate {
        checkpoint,
        signatures,
    })
}

/// A certificate that a peer holds.
pub(crate) fn peers_certificate(
    setup: &Setup,
    peers: &mut Peers,
    checkpoint: &Checkpoint,
    offences: &mut Vec<Offence>,
) -> Option<Certificate> {
    loop {
        let holds = |peer: &Peer| {
            let mut certified = peer.checkpoints.certified.iter();
            Some((
                peer.id,
                certified
                    .find(|held| held.checkpoint == *checkpoint)?
                    .clone(),
            ))
        };
        let (peer, certificate) = peers.iter().find_map(holds)?;
        if setup.verifies(&certificate) {
            return Some(certificate);
        }
        peers.drop_certificates(peer);
        offences.push(Offence {
            peer,
            what: "a certificate that does not verify",
        });
    }
}
