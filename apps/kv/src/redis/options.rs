//! Who may connect, and how.

use std::{fmt, net::SocketAddr, path::PathBuf, sync::Arc};

use serde::Deserialize;
use smr_core::ReplicaConfig;
use tokio_rustls::{
    TlsAcceptor,
    rustls::{self, ServerConfig, crypto::ring},
};

use super::{parser::MAX_STRANGER_BYTES, pem};

/// Why the Redis port cannot be served.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(super) fn new(cause: impl fmt::Display) -> Error {
        Error(cause.to_string())
    }
}

/// The settings of a Redis port, and the keys of `[redis]` in a replica's `config.toml`.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Options {
    /// What clients must give to `AUTH` or `HELLO`. A port beyond loopback needs one.
    pub password: Option<String>,
    /// A file whose first line is the password.
    pub password_file: Option<PathBuf>,
    /// A PEM file with a certificate chain. With it, the port speaks TLS only.
    pub tls_certificate: Option<PathBuf>,
    /// A PEM file with the certificate's private key.
    pub tls_key: Option<PathBuf>,
    /// Connections beyond this many are refused.
    pub max_connections: usize,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            password: None,
            password_file: None,
            tls_certificate: None,
            tls_key: None,
            max_connections: 4096,
        }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        (formatter.debug_struct("Options"))
            .field("tls_certificate", &self.tls_certificate)
            .field("max_connections", &self.max_connections)
            .finish_non_exhaustive()
    }
}

impl Options {
    /// Reads a replica's `[redis]` table, whose paths are relative to its file.
    pub fn of(config: &ReplicaConfig) -> Result<Options, Error> {
        let options: Options = config.section("redis").map_err(Error::new)?;
        let resolve = |path: Option<PathBuf>| path.map(|path| config.resolve(path));
        Ok(Options {
            password_file: resolve(options.password_file),
            tls_certificate: resolve(options.tls_certificate),
            tls_key: resolve(options.tls_key),
            ..options
        })
    }

    /// Whether a port at `address` can be served with these options.
    pub fn check(&self, address: SocketAddr) -> Result<(), Error> {
        self.password(address)?;
        self.tls().map(drop)
    }

    pub(super) fn password(&self, address: SocketAddr) -> Result<Option<blake3::Hash>, Error> {
        if self.max_connections == 0 {
            return Err(Error::new("`max_connections` must be at least 1"));
        }
        let password = match (&self.password, &self.password_file) {
            (Some(_), Some(_)) => {
                return Err(Error::new("give `password` or `password_file`, not both"));
            }
            (Some(password), None) => password.clone(),
            (None, Some(path)) => {
                let text = smr_core::config::read_text(path)
                    .map_err(|cause| Error(format!("the Redis password in {cause}")))?;
                let line = text.lines().next();
                line.unwrap_or_default().to_owned()
            }
            (None, None) if address.ip().to_canonical().is_loopback() => return Ok(None),
            (None, None) => {
                return Err(Error(format!(
                    "the Redis port {address} is reachable beyond loopback, so it needs a \
                     password: set `password` or `password_file` under [redis] in config.toml, \
                     or give the proxy --password-file"
                )));
            }
        };
        if !(1..=MAX_STRANGER_BYTES).contains(&password.len()) {
            return Err(Error(format!(
                "the Redis password must have from 1 to {MAX_STRANGER_BYTES} bytes"
            )));
        }
        Ok(Some(blake3::hash(password.as_bytes())))
    }

    pub(super) fn tls(&self) -> Result<Option<TlsAcceptor>, Error> {
        let (certificate, key) = match (&self.tls_certificate, &self.tls_key) {
            (None, None) => return Ok(None),
            (Some(certificate), Some(key)) => (certificate, key),
            _ => return Err(Error::new("TLS needs both `tls_certificate` and `tls_key`")),
        };
        let chain = pem::chain(certificate).map_err(Error)?;
        let secret = pem::key(key).map_err(Error)?;
        // The provider that the cluster's own links use; rustls would rather have a post-quantum one.
        #[allow(deprecated)]
        let provider = Arc::new(ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_no_client_auth()
                    .with_single_cert(chain, secret)
            })
            .map_err(|cause| {
                let (certificate, key) = (certificate.display(), key.display());
                // The library's words are for a certificate that came from a peer.
                let cause = match cause {
                    rustls::Error::InvalidCertificate(_) => {
                        "the first is not X.509 version 3".into()
                    }
                    cause => cause.to_string(),
                };
                Error(format!(
                    "{certificate} and {key} are not a certificate and its key: {cause}"
                ))
            })?;
        Ok(Some(Arc::new(config).into()))
    }
}
