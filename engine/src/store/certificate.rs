//! Signed statements about a state, and the files `cert-<epoch>-<round>` that hold them.

use std::io;

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{handle::Store, label::Label, names};
use crate::{
    codec,
    crypto::{Membership, Signer},
    id::{Digest, Epoch, Round, Signature},
    lineage::{Lineage, Point},
};

const MAX_FILE_BYTES: usize = 64 << 10;

/// The replicated state at one position of the log.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Checkpoint {
    /// The epoch that goes on from it.
    pub epoch: Epoch,
    /// The number of rounds applied.
    pub round: Round,
    /// The log's hash chain there.
    pub chain: Digest,
    /// The digest of its snapshot's [`Manifest`](super::Manifest).
    pub digest: Digest,
}

impl Checkpoint {
    /// What a replica signs, once it has the snapshot on its disk.
    pub fn statement(&self, cluster: &Digest) -> Digest {
        let (epoch, round) = (self.epoch.0.to_le_bytes(), self.round.0.to_le_bytes());
        Digest::of(
            "smr checkpoint 1",
            &[&cluster.0, &epoch, &round, &self.chain.0, &self.digest.0],
        )
    }

    /// Its place in the history.
    pub fn point(&self) -> Point {
        Point {
            epoch: self.epoch,
            round: self.round,
            chain: self.chain,
        }
    }

    pub(crate) fn file_name(&self) -> String {
        names::certificate_name(self.epoch, self.round)
    }
}

/// A checkpoint that `n - t` replicas signed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Certificate {
    /// What they signed.
    pub checkpoint: Checkpoint,
    /// In the order of their indexes.
    pub signatures: Vec<(ReplicaId, Signature)>,
}

impl Certificate {
    /// Whether it is what it claims to be.
    pub fn verify(&self, members: &Membership, signer: &dyn Signer) -> bool {
        let statement = self.checkpoint.statement(&members.era);
        self.signatures.len() >= members.quorum.live()
            && self.signatures.is_sorted_by(|a, b| a.0 < b.0)
            && (self.signatures.iter())
                .all(|(id, signature)| members.signed(signer, *id, &statement, signature))
    }
}

impl Store {
    /// Stores a certificate durably.
    pub fn save_certificate(&self, certificate: &Certificate) -> io::Result<()> {
        self.save_certificate_of(certificate, &Lineage::default())
    }

    /// The same, with the `lineage` of its epoch, which so outlasts a log that is lost.
    pub(crate) fn save_certificate_of(
        &self,
        certificate: &Certificate,
        lineage: &Lineage,
    ) -> io::Result<()> {
        const TEMPORARY: &str = "certificate.tmp";
        let mut bytes = self.label().encode();
        codec::encode_into(certificate, &mut bytes).map_err(io::Error::other)?;
        if !lineage.0.is_empty() {
            let lineage = codec::encode(lineage).map_err(io::Error::other)?;
            bytes.extend(crc32fast::hash(&lineage).to_le_bytes());
            bytes.extend(lineage);
        }
        self.disk.remove(TEMPORARY)?;
        self.disk.write_at(TEMPORARY, 0, &bytes)?;
        self.publish(TEMPORARY, &certificate.checkpoint.file_name())
    }

    /// What the file `name` holds, unless it is damaged. The signatures are not checked.
    fn read_certificate(&self, name: &str) -> io::Result<Option<(Certificate, Option<Lineage>)>> {
        let bytes = self.disk.read_at(name, 0, MAX_FILE_BYTES)?;
        let mut rest = bytes.get(Label::LEN..).unwrap_or_default();
        let Ok(certificate) = codec::read(&mut rest) else {
            return Ok(None);
        };
        let whole = rest
            .split_first_chunk()
            .filter(|(sum, rest)| crc32fast::hash(rest).to_le_bytes() == **sum);
        let lineage = whole.and_then(|(_, rest)| codec::decode(rest).ok());
        Ok(Some((certificate, lineage.filter(Lineage::fits))))
    }

    /// The lineage that is stored with the certificate of `checkpoint`.
    pub(crate) fn lineage_beside(&self, checkpoint: &Checkpoint) -> io::Result<Option<Lineage>> {
        let stored = self.read_certificate(&checkpoint.file_name())?;
        Ok(stored.and_then(|(_, lineage)| lineage))
    }

    /// The stored certificates that verify, oldest first, and the names of those that do not.
    pub fn certificates(
        &self,
        members: &Membership,
        signer: &dyn Signer,
    ) -> io::Result<(Vec<Certificate>, Vec<String>)> {
        let (mut whole, mut damaged) = (Vec::new(), Vec::new());
        for name in self.certificate_files()? {
            match self.read_certificate(&name)? {
                Some((stored, _))
                    if stored.checkpoint.file_name() == name && stored.verify(members, signer) =>
                {
                    whole.push(stored)
                }
                _ => damaged.push(name),
            }
        }
        whole.sort_by_key(|certificate| certificate.checkpoint);
        Ok((whole, damaged))
    }

    pub(crate) fn certificate_files(&self) -> io::Result<Vec<String>> {
        let mut names = self.disk.list()?;
        names.retain(|name| names::is_certificate(name));
        Ok(names)
    }

    pub(crate) fn remove_certificate(&self, of: &Checkpoint) -> io::Result<()> {
        self.disk.remove(&of.file_name())
    }

    /// Removes the certificates of `keep_from`'s epoch that are older than it.
    pub(crate) fn prune_certificates(&self, keep_from: &Checkpoint) -> io::Result<()> {
        let first = Checkpoint {
            round: Round(0),
            ..*keep_from
        }
        .file_name();
        let expired = first..keep_from.file_name();
        let names = self.certificate_files()?;
        names
            .iter()
            .filter(|name| expired.contains(*name))
            .try_for_each(|name| self.disk.remove(name))
    }
}
