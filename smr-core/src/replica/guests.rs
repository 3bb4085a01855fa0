//! The clients that are connected to a replica: who gets in, and where their answers go.

use std::{collections::HashMap, sync::Arc};

use smr_engine::{
    crypto::{Membership, Signer},
    request::Session,
};
use smr_transport::{Admit, Guest, Key};

use crate::{PublicKey, codec, link::Credentials};

/// Admits the keys that may sign commands. A replica's key gets in even where it may
/// not sign, so that its operator can ask for status and backups.
pub(super) fn admit(members: Arc<Membership>, signer: Arc<dyn Signer>) -> Admit {
    Box::new(move |key, credentials| {
        let key = PublicKey(key.0);
        let Credentials { permit, .. } =
            codec::decode(credentials).map_err(|_| "the client's credentials are malformed")?;
        if members.replicas.contains(&key) || members.admits(&*signer, &key, permit.as_ref()) {
            return Ok(());
        }
        Err(format!(
            "the key {key} is not listed in cluster.toml and has no valid permit; \
             issue one with `admit`"
        ))
    })
}

#[derive(Default)]
pub(super) struct Guests {
    names: HashMap<Guest, (PublicKey, u64)>,
    /// The newest connection of each running client.
    routes: HashMap<(PublicKey, u64), Guest>,
}

impl Guests {
    pub fn join(&mut self, guest: Guest, key: Key, credentials: &[u8]) {
        if let Ok(Credentials { instance, .. }) = codec::decode(credentials) {
            self.names.insert(guest, (PublicKey(key.0), instance));
            self.routes.insert((PublicKey(key.0), instance), guest);
        }
    }

    pub fn leave(&mut self, guest: Guest) {
        if let Some(name) = self.names.remove(&guest)
            && self.routes.get(&name) == Some(&guest)
        {
            self.routes.remove(&name);
        }
    }

    pub fn key(&self, guest: Guest) -> Option<PublicKey> {
        self.names.get(&guest).map(|name| name.0)
    }

    pub fn route(&self, session: &Session) -> Option<Guest> {
        self.routes
            .get(&(session.client, session.instance))
            .copied()
    }
}
