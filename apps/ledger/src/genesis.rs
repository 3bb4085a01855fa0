//! `genesis.toml`: who owns what before the first block.

use std::{collections::BTreeMap, path::Path};

use serde::{Deserialize, Serialize};
use smr_core::{Digest, Failure, Quorum, blocks::Chain, codec, config};

use super::{Account, Signed};

/// The start of a ledger. Every replica and every wallet has the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Genesis {
    name: String,
    retain: Retain,
    pub(super) accounts: BTreeMap<Account, u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: u32,
    /// Tells apart ledgers that start with the same accounts.
    #[serde(default)]
    name: String,
    #[serde(default)]
    retain: Retain,
    accounts: BTreeMap<String, u64>,
}

/// The bytes of blocks that replicas hold in memory. Archives have the rest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Retain {
    #[serde(deserialize_with = "config::size")]
    at_least: u64,
    #[serde(deserialize_with = "config::size")]
    at_most: u64,
}

impl Default for Retain {
    fn default() -> Retain {
        Retain {
            at_least: 16 << 20,
            at_most: 256 << 20,
        }
    }
}

impl Genesis {
    /// The file's name, in a cluster's folder and beside each replica's `config.toml`.
    pub const FILE: &str = "genesis.toml";

    /// The text of a genesis file in which `owner` has everything.
    pub fn text(owner: Account, supply: u64) -> String {
        format!(
            "# The replicas have copies of this file, and all must stay the same.\n\
             version = 1\n\n[accounts]\n{owner} = {supply}\n"
        )
    }

    /// Reads and checks a genesis file.
    pub fn load(path: &Path) -> Result<Genesis, Failure> {
        let genesis = Genesis::check(config::read_toml(path)?);
        Ok(genesis.map_err(|why| format!("{}: {why}", path.display()))?)
    }

    fn check(file: File) -> Result<Genesis, String> {
        if file.version != 1 {
            return Err("this release reads only version 1".into());
        }
        if file.retain.at_least > file.retain.at_most {
            return Err("`retain.at_least` is over `retain.at_most`".into());
        }
        let (mut accounts, mut supply) = (BTreeMap::new(), 0u64);
        for (name, funds) in file.accounts {
            let account = name
                .parse()
                .map_err(|why| format!("the account {name:?}: {why}"))?;
            if accounts.insert(account, funds).is_some() {
                return Err(format!("the account {account} is listed twice"));
            }
            let too_much = || format!("the accounts add up to more than {}", u64::MAX);
            supply = supply.checked_add(funds).ok_or_else(too_much)?;
        }
        if supply == 0 {
            return Err("no account has any funds".into());
        }
        Ok(Genesis {
            name: file.name,
            retain: file.retain,
            accounts,
        })
    }

    /// A hash of its contents. It is the first block's parent, and is signed in every transfer.
    pub fn id(&self) -> Digest {
        Digest::of(
            "smr ledger genesis 1",
            &[&codec::encode(self).unwrap_or_default()],
        )
    }

    /// The state that each replica of a cluster starts from, if its first era has this size.
    pub fn chain(&self, quorum: Quorum) -> Chain<Signed> {
        let chain = Chain::new(self.id()).retaining(self.retain.at_least, self.retain.at_most);
        // A bookkeeper that falls behind catches up from the others' archives.
        chain.ignoring_slowest(quorum.t())
    }
}
