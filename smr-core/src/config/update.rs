//! Keeps a `cluster.toml` up with the cluster's eras.

use std::path::Path;

use super::{
    ClusterConfig, ERAS_VERSION, Error,
    file::Source,
    folder::activations_text,
    text::{PUBLIC, replace},
};

impl ClusterConfig {
    /// Adds the activations that the `cluster.toml` at `path` lacks, and leaves the rest of its
    /// text alone. It writes the whole file if there is none. Says whether it changed anything.
    pub fn update_file(&self, path: impl AsRef<Path>) -> Result<bool, Error> {
        update(self, path.as_ref())
    }
}

fn update(cluster: &ClusterConfig, path: &Path) -> Result<bool, Error> {
    if path.try_exists().is_ok_and(|exists| !exists) {
        return replace(path, PUBLIC, &cluster.to_text()).map(|()| true);
    }
    let source = Source::read(path)?;
    let (stored, chain) = (ClusterConfig::parse(&source)?, cluster.chain());
    let shared = stored.era().min(cluster.era());
    let hash = |of: &ClusterConfig| of.chain().up_to(shared).last().era;
    if stored.id != cluster.id {
        return Err(Error::in_file(path, "it is another cluster's"));
    } else if hash(&stored) != hash(cluster) {
        let why = format!("it has another charter of era {shared}, so the cluster has forked");
        return Err(Error::in_file(path, why));
    } else if stored.era() >= cluster.era() {
        return Ok(false);
    }
    let version = source.table()?.get_ref().get("version").map(|it| it.span());
    let mut text = source.text.clone();
    if let Some(version) = version {
        text.replace_range(version, &ERAS_VERSION.to_string());
    }
    text += &activations_text(&chain, shared);
    // A file whose first era was edited would stop every replica that reads it.
    let path = source.path;
    let new = Source { path, text };
    ClusterConfig::parse(&new)?;
    replace(&new.path, PUBLIC, &new.text).map(|()| true)
}
