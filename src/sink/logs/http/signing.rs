//! The Standard Webhooks headers.

use base64::{
    Engine,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig, general_purpose::STANDARD},
};
use reqwest::header::HeaderValue;
use secrecy::{ExposeSecret, SecretSlice};

use crate::{
    settings::Many,
    sink::{Delivery, web::Request},
    support::{mac::hmac_sha256, secret::Secret, time::Time},
};

/// The shortest key that Standard Webhooks allows, in bytes.
const MIN_KEY: usize = 24;

pub(super) struct Signer(Vec<SecretSlice<u8>>);

impl Signer {
    pub fn new(secrets: Many<Secret>) -> Result<Self, &'static str> {
        let any_padding = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
        let base64 = GeneralPurpose::new(&base64::alphabet::STANDARD, any_padding);
        let key = |secret: &Secret| {
            let key = base64.decode(secret.expose().trim_start_matches("whsec_")).ok().filter(|key| !key.is_empty());
            key.map(Into::into)
                .ok_or("must be `whsec_` followed by base64; make one with: echo whsec_$(openssl rand -base64 32)")
        };
        secrets.iter().map(key).collect::<Result<_, _>>().map(Self)
    }

    /// A warning, if a key is too short to be safe.
    pub fn warning(&self) -> Option<String> {
        let length = self.0.iter().map(|key| key.expose_secret().len()).find(|length| *length < MIN_KEY)?;
        Some(format!(
            "has a key of {length} bytes, and should have at least {MIN_KEY}; make one with: echo whsec_$(openssl rand -base64 32)"
        ))
    }
}

/// Adds the id and the time of this try, and the signatures if there is a signer.
pub(super) fn add_headers(request: &mut Request, batch: &[Delivery], signer: Option<&Signer>) {
    let id = match batch {
        [only] => only.key(),
        // The same events give the same id, so a receiver can drop a repeated batch too.
        _ => format!(
            "batch_{:.32}",
            blake3::hash(batch.iter().map(Delivery::key).collect::<String>().as_bytes()).to_hex().as_str()
        ),
    };
    let now = Time::now().seconds().to_string();
    let signatures = signer.map(|Signer(keys)| {
        let signed = [id.as_bytes(), b".", now.as_bytes(), b".", &request.body[..]];
        let sign = |key: &SecretSlice<u8>| format!("v1,{}", STANDARD.encode(hmac_sha256(key.expose_secret(), &signed)));
        keys.iter().map(sign).collect::<Vec<_>>().join(" ")
    });
    for (name, value) in [("webhook-id", Some(id)), ("webhook-timestamp", Some(now)), ("webhook-signature", signatures)]
    {
        if let Some(Ok(value)) = value.map(HeaderValue::try_from) {
            request.headers.insert(name, value);
        }
    }
}
