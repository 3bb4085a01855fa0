//! What a machine keeps from era to era, besides its data folder.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use smr_engine::{
    ReplicaId,
    charter::Charter,
    crypto::Signer,
    era::{Chain, Keyring, Premises},
    store::Disk,
};
use smr_mvc::Coin;

use crate::{dice::Dice, disk::SimDisk, keys::coin_of};

/// A machine's configuration and keys.
pub struct Site {
    /// The chain in its `cluster.toml`. A change takes effect at the next start.
    pub file: Chain,
    /// Its keys and its data folder, as its host sees them.
    pub premises: Premises,
    /// The folder of its configuration, which takes a copy of each activation.
    pub shelf: Arc<SimDisk>,
    pub(crate) keys: Arc<Keychain>,
}

impl Site {
    pub(crate) fn new(
        file: Chain,
        (key, disk): (Arc<dyn Signer>, Arc<SimDisk>),
        may_follow: bool,
        dice: Dice,
    ) -> Site {
        let (keys, shelf) = (Keychain(Mutex::new((key, None))), SimDisk::new(dice));
        let keys = Arc::new(keys);
        shelf.set_files(Default::default());
        Site {
            file,
            premises: Premises {
                keys: keys.clone(),
                disk,
                may_follow,
            },
            shelf: Arc::new(shelf),
            keys,
        }
    }

    /// The shelf, for a process that lives, dies and meets failures as its `data` folder says.
    pub(crate) fn shelf_beside(&self, data: &Arc<SimDisk>) -> Arc<dyn Disk> {
        Arc::new(Shelf {
            files: self.shelf.clone(),
            data: data.clone(),
        })
    }
}

type KeyAndNext = (Arc<dyn Signer>, Option<Arc<dyn Signer>>);

pub(crate) struct Keychain(Mutex<KeyAndNext>);

impl Keychain {
    fn held(&self) -> MutexGuard<'_, KeyAndNext> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Its next key, which is `fresh` unless it has one that `charter` does not name yet.
    pub fn prepare_next(&self, charter: &Charter, fresh: Arc<dyn Signer>) -> Arc<dyn Signer> {
        let (key, next) = &mut *self.held();
        if let Some(in_force) = next.take_if(|next| charter.seat_of(&next.public()).is_some()) {
            *key = in_force;
        }
        next.get_or_insert(fresh).clone()
    }
}

impl Keyring for Keychain {
    fn key(&self) -> Arc<dyn Signer> {
        self.held().0.clone()
    }

    fn next_key(&self) -> Option<Arc<dyn Signer>> {
        self.held().1.clone()
    }

    fn coin(&self, charter: &Charter, me: ReplicaId, _: &dyn Signer) -> Option<Arc<dyn Coin>> {
        coin_of(charter, me)
    }
}

struct Shelf {
    files: Arc<SimDisk>,
    data: Arc<SimDisk>,
}

impl Shelf {
    fn changed(&self) -> io::Result<&SimDisk> {
        self.data.attempt().map(|()| &*self.files)
    }
}

impl Disk for Shelf {
    fn list(&self) -> io::Result<Vec<String>> {
        self.files.list()
    }

    fn size(&self, name: &str) -> io::Result<Option<u64>> {
        self.files.size(name)
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.files.read_at(name, offset, len)
    }

    fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.changed()?.write_at(name, offset, bytes)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.changed()?.sync(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.changed()?.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.changed()?.remove(name)
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.changed()?.sync_folder()
    }
}
