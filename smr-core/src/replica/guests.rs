//! The clients that are connected to a replica: who gets in, and where their answers go.

use std::{collections::HashMap, sync::Arc};

use smr_engine::{
    charter,
    crypto::{Membership, Signer},
    request::Session,
};
use smr_transport::{Admit, Guest, Key};

use crate::{
    PublicKey, codec,
    link::{Credentials, Pass},
};

/// Admits the keys that may sign commands. A replica's key gets in even where it may
/// not sign, so that its operator can ask for status and backups. So does an administrator's, and
/// a follower's.
pub(super) fn admit(members: Arc<Membership>, signer: Arc<dyn Signer>) -> Admit {
    Box::new(move |key, credentials| {
        let key = PublicKey(key.0);
        let Credentials {
            permit, follower, ..
        } = codec::decode(credentials).map_err(|_| "the client's credentials are malformed")?;
        if members.is_revoked(&key) {
            return Err(format!("the key {key} is revoked"));
        }
        if let Some(Pass {
            name,
            address,
            permit,
        }) = follower
        {
            let is_fit = charter::is_name(&name) && charter::is_address(&address);
            return match is_fit && members.admits_follower(&*signer, &key, &permit) {
                true => Ok(()),
                false => Err(format!(
                    "the key {key} has no valid permit to follow; issue one with `admit --follower`"
                )),
            };
        }
        if members.replicas.contains(&key)
            || members.charter.administrators.contains(&key)
            || members.admits(&*signer, &key, permit.as_ref())
            // A follower's operator, who takes no follower's place.
            || permit.is_some_and(|permit| members.admits_follower(&*signer, &key, &permit))
        {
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
    /// Gives the guest's pass, if it is a follower.
    pub fn join(&mut self, guest: Guest, key: Key, credentials: &[u8]) -> Option<Pass> {
        let Credentials {
            instance, follower, ..
        } = codec::decode(credentials).ok()?;
        self.names.insert(guest, (PublicKey(key.0), instance));
        self.routes.insert((PublicKey(key.0), instance), guest);
        follower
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
