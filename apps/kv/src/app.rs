//! The store as a program to deploy.

use smr_core::{App, Failure, ReplicaConfig};

use crate::{NAME, Store, redis};

/// The store with its Redis port. It fails if that port's settings in `config` cannot work, so
/// that a replica with such a mistake never starts.
pub fn app(config: &ReplicaConfig) -> Result<App<Store>, Failure> {
    if let Some(address) = config.listen.app {
        redis::Options::of(config)?.check(address)?;
    }
    let app = App::new(NAME, Store::default).section("redis");
    Ok(app.frontend(redis::frontend))
}
