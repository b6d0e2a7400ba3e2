//! Text that must not be printed by accident.

use std::fmt;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, de};

/// What is printed in a secret's place.
pub(crate) const MASK: &str = "****";

/// A token, key or private URL. It prints masked, and is wiped from memory when dropped.
#[derive(Clone, schemars::JsonSchema)]
#[schemars(inline, description = "")]
pub(crate) struct Secret(#[schemars(with = "String", length(min = 1))] SecretString);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into().into())
    }

    /// 128 bits from the operating system, as hex.
    pub fn random() -> std::io::Result<Self> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self::new(hex::encode(bytes)))
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MASK)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match String::deserialize(deserializer)?.trim() {
            "" => Err(de::Error::custom("is empty; give it a value, or check the variable or file that it names")),
            text => Ok(Self::new(text)),
        }
    }
}
