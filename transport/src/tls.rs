//! Mutual TLS 1.3 over TCP, with raw Ed25519 keys (RFC 7250) in place of certificates.
//!
//! The handshake proves that each side holds its key, and judges nothing else. The
//! endpoint compares the key with its configuration before it sends or takes a frame,
//! and so can tell a stranger why it is turned away.

use std::{io, net::Ipv4Addr, sync::Arc, time::Duration};

use async_trait::async_trait;
use tokio::{
    io::BufReader,
    net::{self, TcpListener, TcpStream},
    time::timeout,
};
use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::{
        self, CertificateError, ClientConfig, CommonState, DigitallySignedStruct,
        DistinguishedName, ServerConfig, SignatureScheme,
        client::{
            AlwaysResolvesClientRawPublicKeys, Resumption,
            danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        },
        crypto::{WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key},
        pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
        server::{
            AlwaysResolvesServerRawPublicKeys,
            danger::{ClientCertVerified, ClientCertVerifier},
        },
        sign::CertifiedKey,
        version::TLS13,
    },
};

use crate::{Incoming, Key, Listener, Secured, Transport, connection::WRITE_BUFFER};

/// The DER before an Ed25519 secret in PKCS #8, and before a public key (RFC 8410).
const SECRET_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
/// rustls asks for 4 KiB at a time, which would cost a system call each.
const READ_BUFFER: usize = 32 << 10;
/// How long one of a name's addresses may take, so that the next gets its turn.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The transport between machines.
#[derive(Clone)]
pub struct Tls {
    key: Key,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    /// A transport that speaks as the holder of this Ed25519 secret key.
    pub fn new(secret: &[u8; 32]) -> io::Result<Tls> {
        Tls::build(secret).map_err(io::Error::other)
    }

    /// The key that others see.
    pub fn key(&self) -> Key {
        self.key
    }

    fn build(secret: &[u8; 32]) -> Result<Tls, rustls::Error> {
        // rustls prefers a provider with post-quantum key exchange, which takes far longer to build.
        #[allow(deprecated)]
        let provider = Arc::new(ring::default_provider());
        let secret = PrivatePkcs8KeyDer::from([SECRET_PREFIX, secret].concat());
        let signer = provider.key_provider.load_private_key(secret.into())?;
        let public = signer.public_key().map(|der| der.to_vec());
        let public = CertificateDer::from(public.unwrap_or_default());
        let key = parse_key(&public)?;
        let identity = Arc::new(CertifiedKey::new(vec![public], signer));
        let verifier = Arc::new(Possession(provider.signature_verification_algorithms));

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                identity.clone(),
            )));
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity)));
        server.send_tls13_tickets = 0;
        Ok(Tls {
            key,
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
        })
    }
}

#[async_trait]
impl Transport for Tls {
    async fn resolve(&self, address: &str) -> io::Result<Vec<String>> {
        let found = net::lookup_host(address).await?;
        Ok(found.map(|address| address.to_string()).collect())
    }

    async fn dial(&self, address: &str) -> io::Result<Secured> {
        let socket = prepare(connect(address).await?)?;
        // The name is neither sent nor checked: the key is the identity.
        let name = ServerName::from(Ipv4Addr::UNSPECIFIED);
        let mut stream = self.connector.connect(name, socket).await?;
        stream.get_mut().1.set_buffer_limit(Some(WRITE_BUFFER));
        Ok((proven_key(stream.get_ref().1)?, Box::new(stream)))
    }

    async fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        let address = net::lookup_host(address).await?.next();
        let listener = crate::bind(address.ok_or_else(no_address)?)?;
        Ok(Box::new(Port(listener, self.acceptor.clone())))
    }
}

struct Port(TcpListener, TlsAcceptor);

#[async_trait]
impl Listener for Port {
    async fn accept(&mut self) -> io::Result<Incoming> {
        let (socket, origin) = self.0.accept().await?;
        let acceptor = self.1.clone();
        Ok(Incoming::new(Some(origin), async move {
            let mut stream = acceptor.accept(prepare(socket)?).await?;
            stream.get_mut().1.set_buffer_limit(Some(WRITE_BUFFER));
            Ok((proven_key(stream.get_ref().1)?, Box::new(stream) as _))
        }))
    }
}

fn no_address() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "the name has no address")
}

async fn connect(address: &str) -> io::Result<TcpStream> {
    let mut failure = no_address();
    for address in net::lookup_host(address).await? {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(error)) => failure = error,
            Err(_) => failure = io::ErrorKind::TimedOut.into(),
        }
    }
    Err(failure)
}

fn prepare(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    Ok(BufReader::with_capacity(READ_BUFFER, socket))
}

fn parse_key(der: &[u8]) -> Result<Key, rustls::Error> {
    let key = der
        .strip_prefix(PUBLIC_PREFIX)
        .and_then(|key| key.try_into().ok());
    key.map(Key).ok_or(CertificateError::BadEncoding.into())
}

fn proven_key(session: &CommonState) -> io::Result<Key> {
    let der = session.peer_certificates().and_then(<[_]>::first);
    parse_key(der.map_or(&[], |der| der)).map_err(io::Error::other)
}

/// Accepts any Ed25519 key whose holder signed the handshake.
#[derive(Debug)]
struct Possession(WebPkiSupportedAlgorithms);

/// The methods that the verifiers of both sides share.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Possession {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        parse_key(key).map(|_| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Possession {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        parse_key(key).map(|_| ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The victim's public key is no secret, so showing it must not be enough.
    #[tokio::test]
    async fn a_key_without_its_secret_fails_the_handshake() {
        let (server, victim) = (Tls::new(&[1; 32]).unwrap(), Tls::new(&[2; 32]).unwrap());
        for (secret, accepted) in [([2; 32], true), ([3; 32], false)] {
            let secret = PrivatePkcs8KeyDer::from([SECRET_PREFIX, &secret].concat());
            let signer = ring::sign::any_eddsa_type(&secret).unwrap();
            let shown = [PUBLIC_PREFIX, &victim.key.0].concat().into();
            let mut config = ClientConfig::clone(victim.connector.config());
            config.client_auth_cert_resolver = Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                Arc::new(CertifiedKey::new(vec![shown], signer)),
            ));
            let (near, far) = tokio::io::duplex(1 << 16);
            let name = ServerName::from(Ipv4Addr::UNSPECIFIED);
            let dial = TlsConnector::from(Arc::new(config)).connect(name, near);
            let (_, answer) = tokio::join!(dial, server.acceptor.accept(far));
            assert_eq!(answer.is_ok(), accepted);
        }
    }
}
