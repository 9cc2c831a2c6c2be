//! The client keys that the cluster knows.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::ids::number;
use crate::namespace::Timestamp;

/// The limit counts revoked keys too, since they are kept for good.
const MAX_KEYS: usize = 16_384;
const MAX_NAME_BYTES: usize = 64;

number! {
    /// Names a client key. It is in the key's certificate.
    KeyId(u64)
}

/// What a client's certificate says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientKey {
    pub id: KeyId,
    pub read_only: bool,
}

impl ClientKey {
    /// The one in the `client.toml` that `init` writes.
    pub const FIRST: Self = Self { id: KeyId(0), read_only: false };
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRecord {
    pub name: String,
    pub read_only: bool,
    pub issued: Timestamp,
    pub revoked: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyChange {
    Issue { key: ClientKey, name: String, now: Timestamp },
    Revoke(KeyId),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum KeyRefusal {
    #[error(
        "{0:?} cannot name a key; use 1 to {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores"
    )]
    BadName(String),
    #[error("there is a key named {0:?} already; choose another name, or revoke that key first")]
    Taken(String),
    #[error("this cluster has issued the {MAX_KEYS} keys that it can; let machines share one")]
    TooMany,
    #[error("the cluster does not know that key; `casfs key list` shows those it does")]
    Unknown,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyring(BTreeMap<KeyId, KeyRecord>);

impl Keyring {
    /// The keyring of a new cluster.
    pub fn first(now: Timestamp) -> Self {
        let record = KeyRecord { name: "client".into(), read_only: false, issued: now, revoked: false };
        Self([(ClientKey::FIRST.id, record)].into())
    }

    pub fn records(&self) -> &BTreeMap<KeyId, KeyRecord> {
        &self.0
    }

    pub fn is_valid(&self, key: KeyId) -> bool {
        self.0.get(&key).is_some_and(|record| !record.revoked)
    }

    pub fn revoked(&self) -> BTreeSet<KeyId> {
        self.0.keys().copied().filter(|&key| !self.is_valid(key)).collect()
    }

    /// A change that is repeated does nothing, and succeeds.
    pub fn change(&mut self, change: &KeyChange) -> Result<(), KeyRefusal> {
        match change {
            KeyChange::Revoke(key) => self.0.get_mut(key).ok_or(KeyRefusal::Unknown)?.revoked = true,
            KeyChange::Issue { key, .. } if self.0.contains_key(&key.id) => {}
            KeyChange::Issue { key, name, now } => {
                let is_plain =
                    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
                if !is_plain || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
                    return Err(KeyRefusal::BadName(name.clone()));
                }
                if self.0.values().any(|record| record.name == *name && !record.revoked) {
                    return Err(KeyRefusal::Taken(name.clone()));
                }
                if self.0.len() >= MAX_KEYS {
                    return Err(KeyRefusal::TooMany);
                }
                self.0.insert(
                    key.id,
                    KeyRecord { name: name.clone(), read_only: key.read_only, issued: *now, revoked: false },
                );
            }
        }
        Ok(())
    }
}
