//! Turns [`Keys`] into mutual TLS 1.3 settings for QUIC.

use std::sync::Arc;

use casfs_protocol::level::Level;
use casfs_protocol::wire::Role;
use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use rustls::RootCertStore;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;

use crate::keys::role_of;
use crate::{KeyError, Keys};

/// The application protocol's name at each level, newest first. The handshake picks the first that both ends
/// offer, so each knows what the other can follow before any message is sent.
const PROTOCOLS: [(Level, &[u8]); Level::NEWEST.0 as usize] =
    [(Level::TWO, b"casfs/2"), (Level::ONE, b"casfs")];

fn protocol_names() -> Vec<Vec<u8>> {
    PROTOCOLS.iter().map(|(_, name)| name.to_vec()).collect()
}

/// The highest level that both ends of a connection know.
pub(crate) fn agreed_level(connection: &quinn::Connection) -> Level {
    let agreed = || connection.handshake_data()?.downcast::<HandshakeData>().ok()?.protocol;
    let level_of = |agreed: Vec<u8>| Some(PROTOCOLS.iter().find(|(_, name)| *name == agreed)?.0);
    agreed().and_then(level_of).unwrap_or(Level::ONE)
}

fn provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange; docs/security.md lists that as a limit"
    )]
    let mut provider = ring::default_provider();
    // AES-128 is the fastest of the three suites where the processor has AES instructions.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

fn unusable(cause: impl ToString) -> KeyError {
    KeyError::Unusable(cause.to_string())
}

fn parse<T: PemObject>(field: &'static str, pem: &str) -> Result<T, KeyError> {
    // The parser's own words may quote the text, which can be a secret.
    T::from_pem_slice(pem.as_bytes())
        .map_err(|_| KeyError::Damaged { field, cause: "it is not valid PEM".into() })
}

impl Keys {
    /// The role of these keys, if their own authority has signed them.
    pub fn role(&self) -> Result<Role, KeyError> {
        let certificate = self.certificate()?;
        let damaged = |cause| KeyError::Damaged { field: "certificate", cause };
        let verified = self.verifier()?.verify_client_cert(&certificate, &[], UnixTime::now());
        verified.map_err(|error| {
            damaged(format!("it is not from the cluster that `authority` names ({error})"))
        })?;
        role_of(&certificate).ok_or_else(|| damaged("it names no role".into()))
    }

    /// Whether they come from another authority than the cluster's first.
    pub fn is_recovered(&self) -> bool {
        self.cluster.is_some()
    }

    /// A short name for the cluster, the same in all of its keys.
    pub fn cluster(&self) -> Result<String, KeyError> {
        if let Some(id) = &self.cluster {
            let is_id = id.len() == 12 && id.bytes().all(|digit| digit.is_ascii_hexdigit());
            let damaged =
                || KeyError::Damaged { field: "cluster", cause: "it is not 12 hexadecimal digits".into() };
            return is_id.then(|| id.clone()).ok_or_else(damaged);
        }
        let authority: CertificateDer = parse("authority", &self.authority)?;
        let digest = ::ring::digest::digest(&::ring::digest::SHA256, &authority);
        Ok(digest.as_ref()[..6].iter().map(|byte| format!("{byte:02x}")).collect())
    }

    fn certificate(&self) -> Result<CertificateDer<'static>, KeyError> {
        parse("certificate", &self.certificate)
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>, KeyError> {
        parse("private_key", &self.private_key)
    }

    fn roots(&self) -> Result<Arc<RootCertStore>, KeyError> {
        let mut roots = RootCertStore::empty();
        let added = roots.add(parse("authority", &self.authority)?);
        added.map_err(|error| KeyError::Damaged { field: "authority", cause: error.to_string() })?;
        roots.add_parsable_certificates(
            CertificateDer::pem_slice_iter(self.authority.as_bytes()).skip(1).flatten(),
        );
        Ok(Arc::new(roots))
    }

    fn verifier(&self) -> Result<Arc<dyn ClientCertVerifier>, KeyError> {
        WebPkiClientVerifier::builder_with_provider(self.roots()?, provider()).build().map_err(unusable)
    }

    pub(crate) fn client_tls(&self) -> Result<QuicClientConfig, KeyError> {
        let mut tls = rustls::ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unusable)?
            .with_root_certificates(self.roots()?)
            .with_client_auth_cert(vec![self.certificate()?], self.private_key()?)
            .map_err(unusable)?;
        tls.alpn_protocols = protocol_names();
        tls.try_into().map_err(unusable)
    }

    pub(crate) fn server_tls(&self) -> Result<QuicServerConfig, KeyError> {
        let mut tls = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unusable)?
            .with_client_cert_verifier(self.verifier()?)
            .with_single_cert(vec![self.certificate()?], self.private_key()?)
            .map_err(unusable)?;
        tls.alpn_protocols = protocol_names();
        tls.try_into().map_err(unusable)
    }
}
