//! The keys and signatures of Standard Webhooks, which sources check and sinks make.

use base64::{Engine, engine::general_purpose::STANDARD};
use secrecy::{ExposeSecret, SecretSlice};

use crate::support::mac::{decode_base64, hmac_sha256};

pub(crate) const ID: &str = "webhook-id";
pub(crate) const TIMESTAMP: &str = "webhook-timestamp";
pub(crate) const SIGNATURE: &str = "webhook-signature";

/// Svix, where the standard began, sends the same three headers under these names.
pub(crate) const SVIX_ID: &str = "svix-id";
pub(crate) const SVIX_TIMESTAMP: &str = "svix-timestamp";
pub(crate) const SVIX_SIGNATURE: &str = "svix-signature";

pub(crate) struct Key(SecretSlice<u8>);

impl Key {
    pub fn new(secret: &str) -> Result<Self, &'static str> {
        let key = decode_base64(secret.trim_start_matches("whsec_")).filter(|key| !key.is_empty());
        key.map(|key| Self(key.into()))
            .ok_or("must be `whsec_` followed by base64; make one with: echo whsec_$(openssl rand -base64 32)")
    }

    /// Its length in bytes.
    pub fn size(&self) -> usize {
        self.0.expose_secret().len()
    }

    pub fn mac(&self, id: &str, timestamp: &str, body: &[u8]) -> [u8; 32] {
        hmac_sha256(self.0.expose_secret(), &[id.as_bytes(), b".", timestamp.as_bytes(), b".", body])
    }

    /// One entry of the signature header.
    pub fn sign(&self, id: &str, timestamp: &str, body: &[u8]) -> String {
        format!("v1,{}", STANDARD.encode(self.mac(id, timestamp, body)))
    }
}
