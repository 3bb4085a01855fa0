//! The files that a new ledger has besides those of any cluster.

use std::{fs::File, io::Write, path::Path};

use smr_core::{
    Failure,
    config::{dealer::Deal, read_text},
};
use smr_examples::ledger::{AccountKey, Genesis};

/// The key that owns everything in a ledger made without a genesis file.
pub const TREASURY: &str = "treasury.key";
const SUPPLY: u64 = 1_000_000_000;

/// Writes the cluster, and gives every replica the genesis: `given`, or the one
/// that is in `dir` already, or a new one.
pub fn create(deal: &Deal, dir: &Path, given: Option<&Path>) -> Result<(), Failure> {
    let (own, treasury) = (dir.join(Genesis::FILE), dir.join(TREASURY));
    let (mut source, mut key) = (given, None);
    if own.exists() && Genesis::load(&own)? != Genesis::load(source.get_or_insert(&own))? {
        return Err(format!(
            "{} differs from --genesis, and is never overwritten",
            own.display()
        )
        .into());
    }
    let text = match source {
        Some(source) => Genesis::load(source).and_then(|_| Ok(read_text(source)?))?,
        None if treasury.exists() => {
            return Err(format!(
                "{} already exists, and is never overwritten",
                treasury.display()
            )
            .into());
        }
        None => Genesis::text(key.insert(AccountKey::generate()?).account(), SUPPLY),
    };
    deal.write(dir)?;
    if let Some(key) = key {
        key.save(&treasury)?;
    }
    let homes = deal
        .replicas
        .iter()
        .map(|config| dir.join(format!("replica-{}", config.replica)));
    for home in homes.chain((!own.exists()).then(|| dir.into())) {
        let path = home.join(Genesis::FILE);
        let write = || {
            let mut file = File::create_new(&path)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            File::open(&home)?.sync_all()
        };
        write().map_err(|cause| format!("cannot write {}: {cause}", path.display()))?;
    }
    Ok(())
}
