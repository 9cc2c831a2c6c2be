//! The cluster's certificate authority, and the keys that it issues.
//!
//! A certificate's one DNS name states its role: `node3.casfs`, `admin.casfs`, or for the client key
//! with the id 1f, `key1f.client.casfs` or `key1f.reader.casfs`. Only a node's certificate is valid for a server.

use casfs_protocol::keyring::{ClientKey, KeyId};
use casfs_protocol::wire::Role;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rcgen::{ExtendedKeyUsagePurpose, KeyUsagePurpose};
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

const DOMAIN: &str = ".casfs";

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot make a key: {0}")]
    Generate(#[from] rcgen::Error),
    #[error("`{field}` is damaged: {cause}")]
    Damaged { field: &'static str, cause: String },
    #[error("the keys are unusable: {0}")]
    Unusable(String),
}

/// One member's keys, in PEM.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The cluster's id, once it is no longer the hash of the authority.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) cluster: Option<String>,
    #[serde(default, skip_serializing_if = "Generation::is_first")]
    pub(crate) generation: Generation,
    /// The certificate of each authority that is trusted.
    pub(crate) authority: String,
    pub(crate) certificate: String,
    pub(crate) private_key: String,
}

/// Each recovery has a higher one than all that it follows, so an outdated one can be told from one that is unfinished.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(u32);

impl Generation {
    fn is_first(&self) -> bool {
        *self == Self::default()
    }
}

impl Keys {
    pub fn generation(&self) -> Generation {
        self.generation
    }

    pub fn shares_an_authority_with(&self, other: &Self) -> bool {
        certificates_in(&self.authority)
            .any(|own| certificates_in(&other.authority).any(|other| own == other))
    }

    /// Whether the same recovery has written both. Its own authority comes first.
    pub fn is_of_the_same_recovery(&self, other: &Self) -> bool {
        certificates_in(&self.authority).next() == certificates_in(&other.authority).next()
    }
}

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// What the keys that it issues trust, and the id that they name.
    certificate: String,
    cluster: Option<String>,
    generation: Generation,
}

fn authority_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "casfs cluster");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

impl Authority {
    pub fn generate() -> Result<Self, KeyError> {
        let (params, key) = (authority_params(), KeyPair::generate()?);
        Ok(Self {
            certificate: params.self_signed(&key)?.pem(),
            issuer: Issuer::new(params, key),
            cluster: None,
            generation: Generation::default(),
        })
    }

    /// A new authority for the cluster of `keys`, which trusts no other.
    pub fn succeeding(keys: &Keys) -> Result<Self, KeyError> {
        let generation = Generation(keys.generation.0.saturating_add(1));
        Ok(Self { cluster: Some(keys.cluster()?), generation, ..Self::generate()? })
    }

    /// The same authority, whose keys also trust those that `keys` do.
    #[must_use]
    pub fn also_trusting(self, keys: &Keys) -> Self {
        let mut trusted: Vec<_> = certificates_in(&self.certificate).collect();
        let others: Vec<_> =
            certificates_in(&keys.authority).filter(|other| !trusted.contains(other)).collect();
        trusted.extend(others);
        Self { certificate: trusted.concat(), ..self }
    }

    /// Whether it trusts no other.
    pub fn is_alone(&self) -> bool {
        certificates_in(&self.certificate).count() == 1
    }

    /// Whether `keys` trust just those that this authority does.
    pub fn agrees_with(&self, keys: &Keys) -> bool {
        certificates_in(&self.certificate).eq(certificates_in(&keys.authority))
    }

    /// The same certificate and private key, with this authority's trust.
    pub fn adopt(&self, keys: &Keys) -> Keys {
        Keys {
            cluster: self.cluster.clone(),
            generation: self.generation,
            authority: self.certificate.clone(),
            ..keys.clone()
        }
    }

    /// The authority that issued `keys`, given its private key.
    pub fn of(keys: &Keys, private_key: &str) -> Result<Self, KeyError> {
        let damaged = |cause: &str| KeyError::Damaged { field: "authority_key", cause: cause.into() };
        let key = KeyPair::from_pem(private_key).map_err(|_| damaged("it is not a key in PEM"))?;
        let authority = Self {
            issuer: Issuer::new(authority_params(), key),
            certificate: keys.authority.clone(),
            cluster: keys.cluster.clone(),
            generation: keys.generation,
        };
        authority.issue(Role::Admin)?.role().map_err(|_| damaged("it belongs to another cluster"))?;
        Ok(authority)
    }

    pub fn issue(&self, role: Role) -> Result<Keys, KeyError> {
        let mut params = CertificateParams::new([name_of(role)])?;
        params.distinguished_name.push(DnType::CommonName, name_of(role));
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if let Role::Node(_) = role {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?.pem();
        Ok(Keys {
            cluster: self.cluster.clone(),
            generation: self.generation,
            authority: self.certificate.clone(),
            certificate,
            private_key: key.serialize_pem(),
        })
    }

    /// The key that signs all others, in PEM.
    pub fn private_key(&self) -> String {
        self.issuer.key().serialize_pem()
    }
}

fn certificates_in(pem: &str) -> impl Iterator<Item = String> {
    pem.split_inclusive("-----END CERTIFICATE-----")
        .map(str::trim)
        .filter(|one| !one.is_empty())
        .map(|one| format!("{one}\n"))
}

pub(crate) fn name_of(role: Role) -> String {
    match role {
        Role::Client(key) => {
            format!("key{:x}.{}{DOMAIN}", key.id.0, if key.read_only { "reader" } else { "client" })
        }
        Role::Admin => format!("admin{DOMAIN}"),
        Role::Node(node) => format!("{node}{DOMAIN}"),
    }
}

/// The role that a certificate claims. It counts only once the certificate has been verified.
pub(crate) fn role_of(certificate: &CertificateDer) -> Option<Role> {
    let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
    let name = certificate.valid_dns_names().next()?.strip_suffix(DOMAIN)?;
    match name.split_once('.') {
        None if name == "admin" => Some(Role::Admin),
        None => name.parse().ok().map(Role::Node),
        Some((key, kind @ ("client" | "reader"))) => {
            let id = KeyId(u64::from_str_radix(key.strip_prefix("key")?, 16).ok()?);
            Some(Role::Client(ClientKey { id, read_only: kind == "reader" }))
        }
        Some(_) => None,
    }
}
