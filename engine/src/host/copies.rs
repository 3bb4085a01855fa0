//! The stored copies of a host's activations: one on its shelf, and one in its data folder.

use std::{collections::BTreeSet, io, sync::Arc};

use smr_mvc::ReplicaId;

use crate::{
    crypto::Signer,
    era::{Activation, Chain, Learned},
    id::Era,
    store::{Disk, OpenError, Store},
};

pub(super) struct Copies {
    /// The shelf comes first, so it counts if the two have siblings.
    stores: Vec<Store>,
    checker: Arc<dyn Signer>,
}

/// What a reading of the copies showed.
#[derive(Default)]
pub(super) struct Found {
    /// The copies that must not be written, by era and store: they verify, or could not be read.
    kept: BTreeSet<(Era, usize)>,
    /// The eras of which a copy is there, and does not verify.
    damaged: BTreeSet<Era>,
    /// The era of a copy that is a sibling of the chain's.
    pub fork: Option<Era>,
}

impl Copies {
    pub fn new(disks: Vec<Arc<dyn Disk>>, chain: &Chain, checker: Arc<dyn Signer>) -> Copies {
        let cluster = chain.first().cluster;
        let store = |disk| Store::new(disk, cluster, ReplicaId::default(), &*checker);
        let stores = disks.into_iter().map(store).collect();
        Copies { stores, checker }
    }

    /// Why the folders must be left alone, if they must.
    pub fn refusal(&self) -> Option<OpenError> {
        self.stores.iter().find_map(|store| store.refusal().ok()?)
    }

    /// Whether the first of two stores, the shelf, has a whole file for `era`.
    pub fn has_shelved(&self, era: Era) -> bool {
        matches!(&self.stores[..], [shelf, _] if matches!(shelf.activation(era), Ok(Some(it)) if !it.is_empty()))
    }

    /// Holds every copy against `chain`, and adds those that go on from it.
    pub fn extend(&self, chain: &mut Chain) -> Found {
        let (mut found, mut era) = (Found::default(), Era(0));
        while era <= chain.last().charter.era {
            era = era.next();
            for (index, store) in self.stores.iter().enumerate() {
                let is_kept = match store.activation(era) {
                    Ok(None) => false,
                    Ok(Some(stored)) => {
                        let activation = Activation::decode(&stored);
                        let activation = activation.filter(|it| it.amendment.charter.era == era);
                        let learned = activation.map(|it| chain.add(it.into(), &*self.checker));
                        if let Some(Ok(Learned::Fork(era))) = learned {
                            found.fork = Some(era);
                        }
                        let verifies = matches!(learned, Some(Ok(_)));
                        found.damaged.extend((!verifies).then_some(era));
                        verifies
                    }
                    Err(_) => true,
                };
                found.kept.extend(is_kept.then_some((era, index)));
            }
        }
        found
    }

    /// Writes the copies of `chain` that were not `found`, and names an era for which that mended
    /// damage. A crash between the two writes leaves one copy, which is no damage.
    pub fn mend(&self, chain: &Chain, found: &Found) -> Option<Era> {
        let mut mended = None;
        for activation in chain.activations() {
            let era = activation.amendment.charter.era;
            let is_damaged = found.damaged.contains(&era)
                || found.kept.range((era, 0)..(era.next(), 0)).next().is_none();
            for (index, store) in self.stores.iter().enumerate() {
                if !found.kept.contains(&(era, index))
                    && store.save_activation(era, &activation.encode()).is_ok()
                    && is_damaged
                {
                    mended = Some(era);
                }
            }
        }
        mended
    }

    /// Stores a new activation. One copy is enough to go on with, and audits make the other.
    pub fn save(&self, activation: &Activation) -> io::Result<()> {
        let (era, bytes) = (activation.amendment.charter.era, activation.encode());
        let stores = self.stores.iter();
        let results = stores.map(|store| store.save_activation(era, &bytes));
        results.reduce(Result::or).unwrap_or(Ok(()))
    }
}
