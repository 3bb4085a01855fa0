//! The folder of a client that nobody tells of changes.

use std::fs;

use super::rig::Rig;

/// Copies the client's files, as they are now, into the folder `old`.
pub fn keep_first_files(rig: &Rig) {
    fs::create_dir(rig.home("old")).unwrap();
    for name in [
        "cluster.toml",
        "client.key",
        "authority.key",
        "genesis.toml",
    ] {
        if rig.home(name).exists() {
            fs::copy(rig.home(name), rig.home("old").join(name)).unwrap();
        }
    }
}
