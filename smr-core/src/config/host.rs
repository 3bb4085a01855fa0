//! A `config.toml` as the holder of a key: before its host is in a cluster, and after.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, ErrorKind, Read},
    net::SocketAddr,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
};

use serde::Deserialize;

use super::{
    ClientKey, ERAS_VERSION, Error,
    dealer::Place,
    file::Source,
    folder::host_settings,
    replica::{RETIRED, RETIRED_MESSAGE, find_cluster},
    text::{PRIVATE, create_new, replace},
    value::{Bind, Secret},
};
use crate::{PublicKey, Tuning};

/// What a `config.toml` says that needs no cluster.
pub(crate) struct HostFile {
    /// Its `secret_key`, even if the next key is in force.
    pub key: ClientKey,
    /// Where its `cluster.toml` is, or will be.
    pub cluster: PathBuf,
    pub data: PathBuf,
    pub peers: SocketAddr,
    is_dealt: bool,
    source: Source,
}

/// The other keys are checked when the replica starts.
#[derive(Deserialize)]
struct Fields {
    secret_key: Secret,
    replica: Option<usize>,
    cluster: Option<PathBuf>,
    data: Option<PathBuf>,
    listen: Peers,
}

#[derive(Deserialize)]
struct Peers {
    peers: Bind,
}

impl HostFile {
    /// Writes the file of a host at `address`, with a new key, unless there is one. `None` if
    /// that is not such a host's.
    pub fn create(path: &Path, address: &str) -> Result<Option<HostFile>, Error> {
        let listen = Place::on_host(address, 0, 0)?.listen;
        if !path.exists() {
            let folder = path.parent().unwrap_or(path);
            let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.map_err(|cause| Error::in_file(folder, format!("cannot create it: {cause}")))?;
            let text = format!(
                "# Keep this file secret: it holds the replica's key.\n\
                 version = {ERAS_VERSION}\n{}\ncluster = \"cluster.toml\"\n{}",
                secret_line(&ClientKey::generate()?),
                host_settings(listen, &Tuning::default())
            );
            create_new(path, PRIVATE, &text)?;
        }
        let is_such = |it: &HostFile| !it.is_dealt && it.peers.port() == listen.peers.port();
        Ok(Some(HostFile::read(path)?).filter(is_such))
    }

    pub fn read(path: &Path) -> Result<HostFile, Error> {
        if path.try_exists().is_ok_and(|exists| !exists) {
            return Err(Error::in_file(
                path,
                "there is no such file; `keygen` makes it",
            ));
        } else if HostFile::retired(path)?.is_some() {
            return Err(Error::in_file(path, RETIRED_MESSAGE));
        }
        let source = Source::read(path)?;
        let fields: Fields = source.parse(source.versioned_table()?)?;
        Ok(HostFile {
            key: ClientKey::from_secret(fields.secret_key.0),
            cluster: (fields.cluster)
                .map_or_else(|| find_cluster(&source), |it| source.resolve(it)),
            data: source.resolve(fields.data.unwrap_or_else(|| "data".into())),
            peers: fields.listen.peers.0,
            is_dealt: fields.replica.is_some(),
            source,
        })
    }

    /// The key that the file held, if that is destroyed.
    pub fn retired(path: &Path) -> Result<Option<PublicKey>, Error> {
        let source = Source::read(path)?;
        let value = source.table()?.get_mut().remove(RETIRED);
        value.map(|value| source.parse_value(value)).transpose()
    }

    /// Destroys its secrets, and puts `heir` in their place. All other settings stay.
    pub fn replace_key(&self, heir: Option<&ClientKey>) -> Result<(), Error> {
        let mut edits = Vec::new();
        for (key, value) in self.source.table()?.get_ref() {
            let line = match (key.get_ref().as_ref(), heir) {
                ("version", _) => format!("version = {ERAS_VERSION}"),
                ("secret_key", Some(heir)) => secret_line(heir),
                ("secret_key", None) => format!("{RETIRED} = \"{}\"", self.key.public()),
                ("replica" | "coin_share", _) => String::new(),
                _ => continue,
            };
            edits.push((key.span().start..value.span().end, line));
        }
        edits.sort_by_key(|(span, _)| std::cmp::Reverse(span.start));
        let (mut text, path) = (self.source.text.clone(), &self.source.path);
        for (span, line) in edits {
            text.replace_range(span, &line);
        }
        let old = OpenOptions::new().write(true).open(path);
        replace(path, PRIVATE, &text)?;
        old.and_then(scrub).ok();
        Ok(())
    }
}

fn secret_line(key: &ClientKey) -> String {
    format!("secret_key = \"{}\"", hex::encode(key.secret()))
}

/// Removes a key file, if it is there.
pub(crate) fn destroy(path: &Path) -> Result<(), Error> {
    let old = OpenOptions::new().write(true).open(path);
    let sync = |()| File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all();
    match fs::remove_file(path).and_then(sync) {
        Err(cause) if cause.kind() != ErrorKind::NotFound => {
            Err(Error::in_file(path, format!("cannot remove it: {cause}")))
        }
        _ => {
            old.and_then(scrub).ok();
            Ok(())
        }
    }
}

/// Zeroes a file that has no name left. A file system that writes elsewhere may keep the bytes.
fn scrub(mut file: File) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.nlink() == 0 {
        io::copy(&mut io::repeat(0).take(metadata.len()), &mut file)?;
    }
    file.sync_all()
}
