//! What an operator does on one host: make its key, have it follow, and destroy a key that is over.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use smr_engine::{
    era::folder_of,
    store::{Disk, Folder, Store},
};

use super::{
    error::{Error, invalid, lines},
    spread::{is_held, tls},
};
use crate::{
    ClientKey, ClusterConfig, PublicKey, ReplicaConfig,
    config::{
        self, Card, HostFile, NEXT_KEY, PERMIT, Permit,
        text::{PUBLIC, create_or_keep, replace},
    },
    link,
};

const CARD: &str = "card.toml";

/// The folder of one host's `config.toml`. No secret key ever leaves it.
#[derive(Clone, Debug)]
pub struct Home(PathBuf);

/// What [`Home::retire`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retirement {
    /// This key is destroyed, and the host has no other. Stop its replica, if that still runs.
    Removed(PublicKey),
    /// The key that was rotated out is destroyed, and `config.toml` holds this one.
    Rotated(PublicKey),
}

impl Home {
    /// The folder `dir`, which need not exist yet.
    pub fn new(dir: impl Into<PathBuf>) -> Home {
        Home(dir.into())
    }

    /// Its `config.toml`, for [`ReplicaConfig::load`].
    pub fn config(&self) -> PathBuf {
        self.file("config.toml")
    }

    /// Its `card.toml`.
    pub fn card(&self) -> PathBuf {
        self.file(CARD)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Makes the host's key, and writes its `config.toml` and its card. It listens on the port of
    /// `address` and the two after that. A second call with the same arguments keeps the key.
    pub fn keygen(&self, name: &str, address: &str) -> Result<Card, Error> {
        let mut card = Card::new(name, address, ClientKey::generate()?.public())?;
        let taken = |path: &Path| {
            let why = "it is another host's, and is never overwritten; choose another folder";
            Error::from(config::Error::in_file(path, why))
        };
        if self.card().exists() && !self.config().exists() {
            return Err(taken(&self.card()));
        }
        let file = HostFile::create(&self.config(), address)?;
        card.key = file.ok_or_else(|| taken(&self.config()))?.key.public();
        create_or_keep(&self.card(), PUBLIC, &card.to_text())?;
        Ok(card)
    }

    /// Makes the key that is to replace a voter's, and rewrites the card, for that
    /// [change](super::Change::with_voter). The replica finds the key while it runs.
    pub fn next_key(&self) -> Result<Card, Error> {
        let (config, stored) = (self.load()?, HostFile::read(&self.config())?.key.public());
        if config.key().public() != stored {
            return Err(invalid(
                "the last rotation is in effect, and its old key is still here; `retire` destroys \
                 that and makes room for another",
            ));
        }
        let voter = config.cluster.membership().charter.voters;
        let voter = voter.into_iter().find(|voter| voter.key == stored);
        let voter =
            voter.ok_or_else(|| invalid("this host is no voter, so it has no key to rotate"))?;
        let path = self.file(NEXT_KEY);
        if !path.exists() {
            ClientKey::generate()?.save(&path)?;
        }
        let key = ClientKey::load(&path)?.public();
        if key == stored {
            return Err(invalid("`retire` was interrupted here; run it again first"));
        }
        let mut card = Card::new(&voter.name, &voter.address, key)?;
        card.replaces = Some(stored);
        replace(&self.card(), PUBLIC, &card.to_text())?;
        Ok(card)
    }

    /// Makes the host a follower of `cluster`, from its replica's next start.
    pub fn join(&self, cluster: &ClusterConfig, permit: &Permit) -> Result<(), Error> {
        let file = HostFile::read(&self.config())?;
        permit.check(cluster, &file.key)?;
        cluster.update_file(&file.cluster)?;
        Ok(replace(&self.file(PERMIT), PUBLIC, &permit.to_text())?)
    }

    /// Destroys a key that a change has removed or rotated out. It refuses until `n - t` voters
    /// say that they have entered an era without that key, and while the replica shows a loss.
    pub async fn retire(&self) -> Result<Retirement, Error> {
        let next_path = self.file(NEXT_KEY);
        if let Some(key) = HostFile::retired(&self.config())? {
            config::destroy(&next_path)?;
            return Ok(Retirement::Removed(key));
        }
        let (file, config) = (HostFile::read(&self.config())?, self.load()?);
        let next = next_path.exists().then(|| ClientKey::load(&next_path));
        let (key, next) = (file.key.public(), next.transpose()?);
        if next.as_ref().is_some_and(|next| next.public() == key) {
            config::destroy(&next_path)?;
            return Ok(Retirement::Rotated(key));
        }
        let transport = tls(&ClientKey::generate()?)?;
        let cluster = link::refresh(&config.cluster, &*transport).await;
        let charter = cluster.membership().charter;
        if !charter.revoked.contains(&key) {
            let last = Card::load(self.card()).ok();
            return match (charter.seat_of(&key), next) {
                (Some(_), None)
                    if last.is_some_and(|it| it.key == key && it.replaces.is_some()) =>
                {
                    Ok(Retirement::Rotated(key))
                }
                (seat, _) => Err(invalid(format!(
                    "this host's key is {} in era {}; a change must remove, rotate or revoke it first",
                    seat.map_or("not revoked", |_| "a voter's"),
                    charter.era
                ))),
            };
        }
        if let Err(findings) = is_held(&cluster, &*transport).await {
            return Err(Error::Unfinished(format!(
                "too few voters are in era {}, so the key may still be needed:{}",
                charter.era,
                lines(&findings)
            )));
        }
        expect_no_loss(&config)?;
        let heir = next.filter(|next| charter.seat_of(&next.public()).is_some());
        // A replica that holds only its new key must know an era that names that.
        if let Some(heir) = &heir
            && config.key().public() != heir.public()
        {
            return Err(Error::Unfinished(format!(
                "this host has not entered era {}; start its replica first",
                charter.era
            )));
        }
        if heir.is_some() {
            // Best effort: the replica has two copies of the activations besides.
            cluster.update_file(&file.cluster).ok();
        }
        file.replace_key(heir.as_ref())?;
        config::destroy(&next_path)?;
        Ok(heir.map_or(Retirement::Removed(key), |it| {
            Retirement::Rotated(it.public())
        }))
    }

    fn load(&self) -> Result<ReplicaConfig, Error> {
        Ok(ReplicaConfig::load(self.config())?)
    }
}

/// Only the key that wrote a log can read it.
fn expect_no_loss(config: &ReplicaConfig) -> Result<(), Error> {
    let Ok(folder) = Folder::read_only(&config.data) else {
        return Ok(());
    };
    let (folder, members): (Arc<dyn Disk>, _) = (Arc::new(folder), config.cluster.membership());
    let disk = folder_of(&folder, &members.charter);
    let store = Store::new(disk, members.era, config.replica, config.key());
    match store.losses().map_err(invalid)?.is_empty() {
        true => Ok(()),
        false => Err(invalid(
            "this replica has given up history, which only its key can read; export that with \
             `aside`, and then acknowledge the loss with `recover`, or remove the data folder",
        )),
    }
}
