//! The files that a new ledger has besides those of any cluster.

use std::{
    fs::File,
    io::Write,
    path::{Path, PathBuf},
};

use smr_core::{ClusterConfig, Failure, config::read_text};

use crate::{AccountKey, Genesis};

/// The key that owns everything in a ledger made without a genesis file.
pub(super) const TREASURY: &str = "treasury.key";
const SUPPLY: u64 = 1_000_000_000;

/// A new ledger's genesis, checked and not yet written.
///
/// Prepare it before the cluster's folder is written, so that a mistake leaves nothing behind.
pub struct Setup {
    dir: PathBuf,
    genesis: String,
    treasury: Option<AccountKey>,
}

impl Setup {
    /// Takes the genesis in the file `given`, or else the one that is in `dir` already. With
    /// neither, all funds go to a new key, which will be `treasury.key` in `dir`.
    pub fn prepare(dir: &Path, given: Option<&Path>) -> Result<Setup, Failure> {
        let (own, treasury) = (dir.join(Genesis::FILE), dir.join(TREASURY));
        let (mut source, mut key) = (given, None);
        if own.exists() && Genesis::load(&own)? != Genesis::load(source.get_or_insert(&own))? {
            let own = own.display();
            return Err(format!("{own} differs from --genesis, and is never overwritten").into());
        }
        let genesis = match source {
            Some(source) => Genesis::load(source).and_then(|_| Ok(read_text(source)?))?,
            None if treasury.exists() => {
                let treasury = treasury.display();
                return Err(format!("{treasury} already exists, and is never overwritten").into());
            }
            None => Genesis::text(key.insert(AccountKey::generate()?).account(), SUPPLY),
        };
        Ok(Setup {
            dir: dir.into(),
            genesis,
            treasury: key,
        })
    }

    /// Writes the genesis into the folder of `cluster`, and into that of each replica there.
    pub fn write(self, cluster: &ClusterConfig) -> Result<(), Failure> {
        let Setup {
            dir,
            genesis,
            treasury,
        } = self;
        if let Some(key) = treasury {
            key.save(&dir.join(TREASURY))?;
        }
        let homes = cluster.replicas.iter().map(|voter| dir.join(&voter.name));
        let lacks_own = !dir.join(Genesis::FILE).exists();
        for home in homes.chain(lacks_own.then(|| dir.clone())) {
            let path = home.join(Genesis::FILE);
            let write = || {
                let mut file = File::create_new(&path)?;
                file.write_all(genesis.as_bytes())?;
                file.sync_all()?;
                File::open(&home)?.sync_all()
            };
            write().map_err(|cause| format!("cannot write {}: {cause}", path.display()))?;
        }
        Ok(())
    }
}
