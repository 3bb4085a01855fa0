//! Accounts, and the keys that spend from them.

use std::{
    fmt,
    fs::OpenOptions,
    io::{ErrorKind, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    str::FromStr,
};

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use smr_core::{Digest, Failure, PublicKey, Signature, config::read_toml};

/// An Ed25519 public key, written as 64 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Account(pub PublicKey);

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Account {
    type Err = String;

    fn from_str(text: &str) -> Result<Account, String> {
        let key: PublicKey = text.trim().parse()?;
        // Funds sent to such an account would be lost.
        match VerifyingKey::from_bytes(&key.0) {
            Ok(point) if !point.is_weak() => Ok(Account(key)),
            _ => Err("it is not an Ed25519 public key; copy it again".into()),
        }
    }
}

/// An account's secret. `Debug` does not show it.
#[derive(Clone, Debug)]
pub struct AccountKey(SigningKey);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyFile {
    version: u32,
    account_secret: String,
}

impl AccountKey {
    /// A new key from the system's randomness.
    pub fn generate() -> Result<AccountKey, Failure> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)
            .map_err(|cause| format!("the system gives no randomness: {cause}"))?;
        Ok(AccountKey::from_secret(secret))
    }

    /// The key that an Ed25519 secret stands for.
    pub fn from_secret(secret: [u8; 32]) -> AccountKey {
        AccountKey(SigningKey::from_bytes(&secret))
    }

    /// Reads what [`save`](Self::save) wrote.
    pub fn load(path: &Path) -> Result<AccountKey, Failure> {
        let (file, mut secret) = (read_toml::<KeyFile>(path)?, [0; 32]);
        let why = if file.version != 1 {
            "this release reads only version 1"
        } else if hex::decode_to_slice(file.account_secret, &mut secret).is_err() {
            "`account_secret` must be 64 hex digits"
        } else {
            return Ok(AccountKey::from_secret(secret));
        };
        Err(format!("{}: {why}", path.display()).into())
    }

    /// Writes a new file that only its owner can read. It never overwrites.
    pub fn save(&self, path: &Path) -> Result<(), Failure> {
        let (account, secret) = (self.account(), hex::encode(self.0.to_bytes()));
        let text = format!(
            "# Keep this file secret. It spends from {account}\n\
             version = 1\naccount_secret = \"{secret}\"\n"
        );
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path);
        let written = file.and_then(|mut file| {
            file.write_all(text.as_bytes())
                .and_then(|()| file.sync_all())
        });
        written.map_err(|cause| match cause.kind() {
            ErrorKind::AlreadyExists => format!(
                "{} already exists, and is never overwritten",
                path.display()
            )
            .into(),
            _ => format!("cannot write {}: {cause}", path.display()).into(),
        })
    }

    /// The account that it spends from.
    pub fn account(&self) -> Account {
        Account(PublicKey(self.0.verifying_key().to_bytes()))
    }

    pub(super) fn sign(&self, digest: &Digest) -> Signature {
        Signature(self.0.sign(&digest.0).to_bytes())
    }
}
