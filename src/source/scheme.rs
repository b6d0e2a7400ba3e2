//! The ways in which a source's requests are signed: a vendor's own, or one that the config describes.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use http::{HeaderName, HeaderValue};
use ring::hmac;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    settings::{Problem, Table},
    support::{mac::decode_base64, time::Time},
    toolkit::{
        secret::Secret,
        standard_webhooks::{ID, Key, SIGNATURE, SVIX_ID, SVIX_SIGNATURE, SVIX_TIMESTAMP, TIMESTAMP},
    },
    vendor::{HeaderMap, Signing, VerifyError, verify_any, verify_time},
};

pub(crate) enum Scheme {
    Vendor(&'static Signing),
    Hmac(Hmac),
    StandardWebhooks,
}

#[derive(JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
#[expect(dead_code, reason = "it only gives the schema")]
pub(crate) enum SchemeSchema {
    StandardWebhooks,
    #[serde(untagged)]
    Hmac(HmacOptions),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
pub(crate) struct HmacOptions {
    /// The header that holds the HMAC of the body.
    header: String,
    /// The text before it, such as `sha256=`.
    prefix: Option<String>,
    /// How it is written. The default is `hex`.
    encoding: Option<Encoding>,
    /// The hash function. The default is `sha256`.
    algorithm: Option<Algorithm>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Encoding {
    Hex,
    Base64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Algorithm {
    #[serde(alias = "sha-1", alias = "SHA-1", alias = "SHA1")]
    Sha1,
    #[serde(alias = "sha-256", alias = "SHA-256", alias = "SHA256")]
    Sha256,
    #[serde(alias = "sha-384", alias = "SHA-384", alias = "SHA384")]
    Sha384,
    #[serde(alias = "sha-512", alias = "SHA-512", alias = "SHA512")]
    Sha512,
}

/// An HMAC of the body, in one header.
pub(crate) struct Hmac {
    header: HeaderName,
    /// That name as the config spells it.
    spelling: String,
    prefix: String,
    encoding: Encoding,
    algorithm: hmac::Algorithm,
}

impl Scheme {
    /// Takes `signature` from a source's table.
    pub fn take(source: &mut Table<'_>) -> Result<Option<Self>, Problem> {
        // A variable gives a table as text too.
        match source.text("signature").filter(|text| !text.trim_start().starts_with('{')) {
            Some("standard-webhooks") => Ok(Some(Self::StandardWebhooks)),
            Some(_) => Err(source.problem(
                "signature",
                "must be \"standard-webhooks\", or a table such as { header = \"X-Signature\" }",
            )),
            None => source.optional_table("signature")?.map(|table| Hmac::new(table).map(Self::Hmac)).transpose(),
        }
    }

    /// Says why the scheme cannot use a secret, if it cannot.
    pub fn check_secret(&self, secret: &Secret) -> Result<(), &'static str> {
        if let Self::StandardWebhooks = self { Key::new(secret.expose()).map(drop) } else { Ok(()) }
    }

    /// The signature's header, if the config names it.
    pub fn header(&self) -> Option<&HeaderName> {
        if let Self::Hmac(hmac) = self { Some(&hmac.header) } else { None }
    }

    pub fn verify(
        &self,
        secret: &Secret,
        headers: &HeaderMap,
        body: &[u8],
        tolerance: Duration,
    ) -> Result<(), VerifyError> {
        match self {
            Self::Vendor(signing) => (signing.verify)(secret.expose(), headers, body, tolerance),
            Self::Hmac(hmac) => hmac.verify(secret, headers, body),
            Self::StandardWebhooks => verify_standard(secret, headers, body, tolerance),
        }
    }

    /// Signs a request as its sender would, with the first secret. Only Standard Webhooks has room for all of them.
    pub fn sign(&self, secrets: &[Secret], headers: &mut HeaderMap, body: &[u8]) {
        let Some(first) = secrets.first() else { return };
        let (name, signature) = match self {
            Self::Vendor(signing) => {
                let (name, signature) = (signing.sign)(first.expose(), headers, body);
                (name.clone(), signature)
            }
            Self::Hmac(hmac) => (hmac.header.clone(), hmac.sign(first, body)),
            Self::StandardWebhooks => (HeaderName::from_static(SIGNATURE), sign_standard(secrets, headers, body)),
        };
        if let Ok(mut value) = HeaderValue::try_from(signature) {
            value.set_sensitive(true);
            headers.insert(name, value);
        }
    }
}

impl Hmac {
    fn new(mut table: Table<'_>) -> Result<Self, Problem> {
        let HmacOptions { header, prefix, encoding, algorithm } = table.take()?;
        table.finish()?;
        let prefix = prefix.unwrap_or_default();
        if !prefix.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return Err(table.problem("prefix", "cannot go in a header; use only printable ASCII"));
        }
        Ok(Self {
            header: header
                .parse()
                .map_err(|_| table.problem("header", "is not a header's name; look for spaces in it"))?,
            spelling: header,
            prefix,
            encoding: encoding.unwrap_or(Encoding::Hex),
            algorithm: match algorithm {
                Some(Algorithm::Sha1) => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
                None | Some(Algorithm::Sha256) => hmac::HMAC_SHA256,
                Some(Algorithm::Sha384) => hmac::HMAC_SHA384,
                Some(Algorithm::Sha512) => hmac::HMAC_SHA512,
            },
        })
    }

    fn mac(&self, secret: &Secret, body: &[u8]) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(self.algorithm, secret.expose().as_bytes()), body)
    }

    /// A sender that is rotating its secret may list several signatures, with commas between them.
    fn verify(&self, secret: &Secret, headers: &HeaderMap, body: &[u8]) -> Result<(), VerifyError> {
        if !headers.contains_key(&self.header) {
            return Err(VerifyError::MissingCustomHeader(self.spelling.clone()));
        }
        let values = headers.get_all(&self.header).into_iter().filter_map(|value| value.to_str().ok());
        let entries = values.flat_map(|value| value.split(|c| c == ',' && !self.prefix.contains(',')));
        let texts = entries.filter_map(|entry| entry.trim().strip_prefix(self.prefix.as_str())).map(str::trim);
        let offered: Vec<Vec<u8>> = match self.encoding {
            Encoding::Hex => texts.filter_map(|text| hex::decode(text).ok()).collect(),
            Encoding::Base64 => texts.filter_map(decode_base64).collect(),
        };
        if offered.is_empty() {
            return Err(VerifyError::MalformedCustomHeader(self.spelling.clone()));
        }
        verify_any(self.mac(secret, body).as_ref(), offered)
    }

    fn sign(&self, secret: &Secret, body: &[u8]) -> String {
        let mac = self.mac(secret, body);
        match self.encoding {
            Encoding::Hex => self.prefix.clone() + &hex::encode(mac),
            Encoding::Base64 => self.prefix.clone() + &STANDARD.encode(mac),
        }
    }
}

fn verify_standard(secret: &Secret, headers: &HeaderMap, body: &[u8], tolerance: Duration) -> Result<(), VerifyError> {
    let text = |name: &'static str| {
        let value = headers.get(name).ok_or(VerifyError::MissingHeader(name))?;
        value.to_str().map(str::trim).map_err(|_| VerifyError::MalformedHeader(name))
    };
    let is_svix = !headers.contains_key(SIGNATURE) && headers.contains_key(SVIX_SIGNATURE);
    let names = if is_svix { [SVIX_SIGNATURE, SVIX_ID, SVIX_TIMESTAMP] } else { [SIGNATURE, ID, TIMESTAMP] };
    let [signature_header, id_header, time_header] = names;
    let (signatures, id, timestamp) = (text(signature_header)?, text(id_header)?, text(time_header)?);
    let signed_at = timestamp.parse().map_err(|_| VerifyError::MalformedHeader(time_header))?;
    let key = Key::new(secret.expose()).map_err(|_| VerifyError::WrongSignature)?;
    let offered = signatures.split(' ').filter_map(|entry| decode_base64(entry.strip_prefix("v1,")?));
    verify_any(&key.mac(id, timestamp, body), offered)?;
    verify_time(signed_at, tolerance)
}

/// Sets the time, and an id unless the request has one, and gives the signatures.
fn sign_standard(secrets: &[Secret], headers: &mut HeaderMap, body: &[u8]) -> String {
    let given = headers.get(ID).and_then(|id| id.to_str().ok());
    let id = given.map_or_else(|| uuid::Uuid::now_v7().to_string(), str::to_owned);
    let now = Time::now().seconds();
    headers.insert(TIMESTAMP, now.into());
    if let Ok(id) = HeaderValue::from_str(&id) {
        headers.insert(ID, id);
    }
    let keys = secrets.iter().filter_map(|secret| Key::new(secret.expose()).ok());
    keys.map(|key| key.sign(&id, &now.to_string(), body)).collect::<Vec<_>>().join(" ")
}
