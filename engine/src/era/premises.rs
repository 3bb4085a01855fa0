//! What a machine keeps from era to era: its keys, and one disk with a folder for each era.

use std::{io, iter, sync::Arc};

use smr_mvc::{Coin, ReplicaId};

use super::chain::Chain;
use crate::{
    charter::Charter,
    crypto::Signer,
    id::Era,
    status::Role,
    store::{Disk, Store, aside_origin, segment_number},
};

/// A machine's secrets.
pub trait Keyring: Send + Sync {
    /// Its key.
    fn key(&self) -> Arc<dyn Signer>;

    /// The key that is to replace that one. It may appear while the replica runs.
    fn next_key(&self) -> Option<Arc<dyn Signer>> {
        None
    }

    /// The key that [`key`](Keyring::key) has replaced, which reads the files of earlier eras.
    fn former_key(&self) -> Option<Arc<dyn Signer>> {
        None
    }

    /// The coin of `charter`, for its voter `me`, who holds `key`. `None` if the share is spoiled.
    fn coin(&self, charter: &Charter, me: ReplicaId, key: &dyn Signer) -> Option<Arc<dyn Coin>>;
}

/// A machine, whatever the era.
#[derive(Clone)]
pub struct Premises {
    /// Its keys.
    pub keys: Arc<dyn Keyring>,
    /// Its data folder.
    pub disk: Arc<dyn Disk>,
    /// Whether it has a permit to follow while it does not vote.
    pub may_follow: bool,
}

/// What a machine is in one era.
#[derive(Clone)]
pub struct Seat {
    /// Its part.
    pub role: Role,
    /// Its index; the number of voters, if it is none of them.
    pub me: ReplicaId,
    /// The key that it goes by.
    pub signer: Arc<dyn Signer>,
}

impl Premises {
    /// Its place in the era of `charter`.
    pub fn seat(&self, charter: &Charter) -> Seat {
        let key = self.keys.key();
        let others = [self.keys.next_key(), self.keys.former_key()];
        let mut keys = iter::once(key.clone()).chain(others.into_iter().flatten());
        if let Some((me, signer)) = keys.find_map(|it| Some((charter.seat_of(&it.public())?, it))) {
            let role = Role::Voter;
            return Seat { role, me, signer };
        }
        Seat {
            role: match self.may_follow && !charter.revoked.contains(&key.public()) {
                true => Role::Follower,
                false => Role::Retired,
            },
            me: ReplicaId::new(u8::try_from(charter.voters.len()).unwrap_or(u8::MAX)),
            signer: key,
        }
    }

    /// Its files of the era of `charter`, in which it has that `seat`.
    pub fn store(&self, charter: &Charter, seat: &Seat) -> Store {
        let folder = folder_of(&self.disk, charter);
        Store::new(folder, charter.hash(), seat.me, &*seat.signer)
    }

    /// Removes the files that a machine which has entered the last era of `chain` has no use for.
    ///
    /// The era just left stays, and signs again should every copy of the activation be lost. So do
    /// files that were set aside, and a sibling's era that this machine has run in.
    pub(crate) fn tidy(&self, chain: &Chain) -> io::Result<()> {
        let is_long_over = |era: Era| era.next() < chain.last().charter.era;
        if is_long_over(Era(0)) {
            let first = &chain.first().charter;
            self.store(first, &self.seat(first)).clear()?;
        }
        let names = self.disk.list()?;
        let files = || names.iter().filter_map(|it| Some((it, split_prefix(it)?)));
        for (name, (folder, rest)) in files() {
            let has_run =
                || files().any(|(_, it)| it.0 == folder && segment_number(it.1).is_some());
            let is_useless = chain.get(folder.0).is_some_and(|members| {
                match members.era.0.starts_with(&folder.1) {
                    true => is_long_over(folder.0),
                    false => !has_run(),
                }
            });
            if is_useless && aside_origin(rest).is_none() {
                self.disk.remove(name)?;
            }
        }
        Ok(())
    }
}

/// What the names of an era's files start with. The first era's have no prefix.
pub fn file_prefix(charter: &Charter) -> String {
    prefix_of(charter.era, &charter.hash().0[..8])
}

fn prefix_of(era: Era, hash: &[u8]) -> String {
    match era {
        Era(0) => String::new(),
        Era(number) => format!("era-{number:06}-{}-", hex::encode(hash)),
    }
}

/// The era and the start of the hash in the prefix of `name`, and the rest of it.
fn split_prefix(name: &str) -> Option<((Era, [u8; 8]), &str)> {
    let (number, rest) = name.strip_prefix("era-")?.split_once('-')?;
    let (era, (digits, rest)) = (Era(number.parse().ok()?), rest.split_once('-')?);
    let hash: [u8; 8] = hex::FromHex::from_hex(digits).ok()?;
    (name.strip_prefix(&prefix_of(era, &hash)) == Some(rest)).then_some(((era, hash), rest))
}

/// An era's files on `disk`, as a folder of their own. A [`Disk`] is flat, so this goes by names.
pub fn folder_of(disk: &Arc<dyn Disk>, charter: &Charter) -> Arc<dyn Disk> {
    match file_prefix(charter) {
        prefix if prefix.is_empty() => disk.clone(),
        prefix => Arc::new(Prefixed(disk.clone(), prefix)),
    }
}

struct Prefixed(Arc<dyn Disk>, String);

impl Prefixed {
    fn whole(&self, name: &str) -> String {
        [&self.1, name].concat()
    }
}

impl Disk for Prefixed {
    fn list(&self) -> io::Result<Vec<String>> {
        let names = self.0.list()?;
        let own = names.iter().filter_map(|name| name.strip_prefix(&self.1));
        Ok(own.map(String::from).collect())
    }

    fn size(&self, name: &str) -> io::Result<Option<u64>> {
        self.0.size(&self.whole(name))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.0.read_at(&self.whole(name), offset, len)
    }

    fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_at(&self.whole(name), offset, bytes)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.0.sync(&self.whole(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(&self.whole(from), &self.whole(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(&self.whole(name))
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.0.sync_folder()
    }
}
