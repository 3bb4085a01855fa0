//! The first charter of a cluster, before it has a coin.

use std::{collections::BTreeSet, path::Path};

use smr_engine::{
    charter::{Charter, Objection, Voter},
    keys::is_usable,
};

use super::super::{
    change::expect_distinct,
    error::{Error, invalid},
};
use crate::{
    Digest, PublicKey,
    backup::Archive,
    config::{
        Card, DraftFile, random, set_rule,
        text::{PUBLIC, create_or_keep},
    },
};

/// A cluster that is yet to be founded. It holds no secret.
///
/// Its [id](Self::id) is a hash of all that it says, so operators who see the same id have the
/// same draft.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Draft(pub(super) DraftFile);

impl Draft {
    /// A cluster of `app` with these voters. The `founder` is its administrator and its authority.
    pub fn new(app: &str, cards: &[Card], founder: PublicKey) -> Result<Draft, Error> {
        let voter = |card: &Card| Voter {
            name: card.name.clone(),
            key: card.key,
            address: card.address.clone(),
            share: None,
        };
        let charter = Charter {
            voters: cards.iter().map(voter).collect(),
            administrators: BTreeSet::from([founder]),
            authority: Some(founder),
            replicas_as_clients: true,
            ..Charter::first(Digest::default(), [])
        };
        let draft = Draft(DraftFile {
            nonce: Digest(random()?),
            app: app.into(),
            backup: None,
            charter,
        });
        draft.checked()
    }

    /// Opens from the state in a backup, and takes its app, its rules and its listed clients. The
    /// number of voters may differ. Every host needs a copy of the file.
    pub fn with_backup(mut self, backup: impl AsRef<Path>) -> Result<Draft, Error> {
        let archive = Archive::open(backup.as_ref(), None).map_err(invalid)?;
        let (old, charter) = (&archive.header.cluster, &mut self.0.charter);
        charter.rules = old.rules.clone();
        charter.clients.extend(archive.clients().map_err(invalid)?);
        charter.replicas_as_clients = old.replicas_as_clients;
        self.0.app.clone_from(&old.app);
        self.0.backup = Some(state_of(&archive));
        self.checked()
    }

    /// Adds an administrator.
    pub fn with_administrator(mut self, key: PublicKey) -> Result<Draft, Error> {
        self.0.charter.administrators.insert(key);
        self.checked()
    }

    /// Has `key` sign permits, in the founder's place.
    pub fn with_authority(mut self, key: PublicKey) -> Result<Draft, Error> {
        self.0.charter.authority = Some(key);
        self.checked()
    }

    /// Lists a client, which then needs no permit.
    pub fn with_client(mut self, key: PublicKey) -> Result<Draft, Error> {
        self.0.charter.clients.insert(key);
        self.checked()
    }

    /// Sets a rule, as a [`Change`](crate::members::Change::with_rule) does.
    pub fn with_rule(mut self, rule: &str, value: &str) -> Result<Draft, Error> {
        set_rule(&mut self.0.charter, rule, value).map_err(invalid)?;
        self.checked()
    }

    /// Reads and checks a draft's file.
    pub fn load(path: impl AsRef<Path>) -> Result<Draft, Error> {
        Draft(DraftFile::read(path.as_ref())?).checked()
    }

    /// Writes it to `path`, and gives the draft that is there then. If an earlier call wrote one
    /// that says the same, that one stays, with its id. Any other is an error.
    pub fn save(self, path: impl AsRef<Path>) -> Result<Draft, Error> {
        let path = path.as_ref();
        if !path.exists() {
            create_or_keep(path, PUBLIC, &self.0.to_text())?;
            return Ok(self);
        }
        let (stored, mut own) = (Draft::load(path)?, self);
        own.0.nonce = stored.0.nonce;
        (own == stored).then_some(stored).ok_or_else(|| {
            let why = "holds another draft; remove it if that was never founded";
            invalid(format!("{} {why}", path.display()))
        })
    }

    /// The id that the cluster will have.
    pub fn id(&self) -> Digest {
        let DraftFile {
            nonce,
            app,
            backup,
            charter,
        } = &self.0;
        let backup = backup.as_ref().map_or(&[][..], |state| &state.0);
        let parts = [&nonce.0, app.as_bytes(), backup, &charter.digest().0];
        Digest::of("smr draft 1", &parts)
    }

    /// The name of its state machine.
    pub fn app(&self) -> &str {
        &self.0.app
    }

    /// Whether it opens from a backup.
    pub fn has_backup(&self) -> bool {
        self.0.backup.is_some()
    }

    pub(super) fn charter(&self) -> Charter {
        Charter {
            cluster: self.id(),
            ..self.0.charter.clone()
        }
    }

    fn checked(self) -> Result<Draft, Error> {
        let charter = &self.0.charter;
        expect_distinct(&charter.voters)?;
        charter.check()?;
        let keys = charter.administrators.iter().chain(&charter.authority);
        match keys.chain(&charter.clients).find(|key| !is_usable(key)) {
            Some(key) => Err(Objection::BadKey(*key).into()),
            None => Ok(self),
        }
    }
}

/// What a draft calls the state in a backup.
pub(super) fn state_of(archive: &Archive) -> Digest {
    let header = &archive.header;
    header.voucher.checkpoint().statement(&header.cluster.id)
}
