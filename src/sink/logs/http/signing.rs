//! The Standard Webhooks headers.

use reqwest::header::HeaderValue;

use crate::{
    settings::Many,
    sink::{Delivery, web::Request},
    support::time::Time,
    toolkit::{
        secret::Secret,
        standard_webhooks::{ID, Key, SIGNATURE, TIMESTAMP},
    },
};

/// The shortest key that Standard Webhooks allows, in bytes.
const MIN_KEY: usize = 24;

pub(super) struct Signer(Vec<Key>);

impl Signer {
    pub fn new(secrets: Many<Secret>) -> Result<Self, &'static str> {
        secrets.iter().map(|secret| Key::new(secret.expose())).collect::<Result<_, _>>().map(Self)
    }

    /// A warning, if a key is too short to be safe.
    pub fn warning(&self) -> Option<String> {
        let length = self.0.iter().map(Key::size).find(|length| *length < MIN_KEY)?;
        Some(format!(
            "has a key of {length} bytes, and should have at least {MIN_KEY}; make one with: echo whsec_$(openssl rand -base64 32)"
        ))
    }
}

/// Adds the id and the time of this try, and the signatures if there is a signer. An original request may have
/// all three already.
pub(super) fn add_headers(request: &mut Request, batch: &[Delivery], signer: Option<&Signer>) {
    let given = |name| request.headers.get(name).and_then(|value| value.to_str().ok()).map(str::to_owned);
    let id = match batch {
        [only] => given(ID).unwrap_or_else(|| only.key()),
        // The same events give the same id, so a receiver can drop a repeated batch too.
        _ => format!(
            "batch_{:.32}",
            blake3::hash(batch.iter().map(Delivery::key).collect::<String>().as_bytes()).to_hex().as_str()
        ),
    };
    let now = given(TIMESTAMP).unwrap_or_else(|| Time::now().seconds().to_string());
    let signatures = signer.map(|Signer(keys)| {
        keys.iter().map(|key| key.sign(&id, &now, &request.body)).chain(given(SIGNATURE)).collect::<Vec<_>>().join(" ")
    });
    for (name, value) in [(ID, Some(id)), (TIMESTAMP, Some(now)), (SIGNATURE, signatures)] {
        if let Some(Ok(value)) = value.map(HeaderValue::try_from) {
            request.headers.insert(name, value);
        }
    }
}
