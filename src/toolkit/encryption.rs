//! Authenticated encryption under a list of keys.
//!
//! An encrypted text is 24 random bytes, then AES-256-GCM's output with its tag. Those bytes and a key give the text a
//! key of its own, by HKDF-SHA256. So no number of texts wears a key out, as it would with random nonces.

use std::{fmt, io};

use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce},
    hkdf::{HKDF_SHA256, Prk, Salt},
};

use super::secret::{MASK, Secret};
use crate::support::mac::decode_base64;

/// A key's length, and that of its base64 with padding.
const KEY_BYTES: usize = 32;
const KEY_CHARACTERS: usize = 44;

const RANDOM_BYTES: usize = 24;

/// The first key encrypts, and any decrypts. It prints masked.
#[derive(Clone, Default)]
pub(crate) struct Keys(Vec<Prk>);

impl Keys {
    /// Reads keys in base64, or gives the index of one that is no key.
    pub fn new<'a>(keys: impl Iterator<Item = &'a Secret>) -> Result<Self, usize> {
        let read = |(index, key): (usize, &Secret)| {
            let bytes = Some(key.expose()).filter(|text| text.len() <= KEY_CHARACTERS).and_then(decode_base64);
            let bytes = bytes.filter(|bytes| bytes.len() == KEY_BYTES).ok_or(index)?;
            Ok(Salt::new(HKDF_SHA256, b"faultgate bodies").extract(&bytes))
        };
        keys.enumerate().map(read).collect::<Result<_, _>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn encrypt(&self, mut text: Vec<u8>) -> io::Result<Vec<u8>> {
        let mut random = [0; RANDOM_BYTES];
        getrandom::fill(&mut random).map_err(|error| io::Error::other(error.to_string()))?;
        let key = self.0.first().and_then(|key| derive(key, &random));
        let done = key.and_then(|key| key.seal_in_place_append_tag(only_nonce(), Aad::empty(), &mut text).ok());
        done.ok_or_else(|| io::Error::other("there is no key"))?;
        text.splice(..0, random);
        Ok(text)
    }

    /// `None` if no key fits, or the text was changed.
    pub fn decrypt(&self, encrypted: &[u8]) -> Option<Vec<u8>> {
        let (random, rest) = encrypted.split_first_chunk()?;
        self.0.iter().find_map(|key| {
            let mut text = rest.to_vec();
            let length = derive(key, random)?.open_in_place(only_nonce(), Aad::empty(), &mut text).ok()?.len();
            text.truncate(length);
            Some(text)
        })
    }
}

fn derive(key: &Prk, random: &[u8; RANDOM_BYTES]) -> Option<LessSafeKey> {
    Some(LessSafeKey::new(key.expand(&[random], &AES_256_GCM).ok()?.into()))
}

/// A derived key encrypts one text, so it needs just one nonce.
fn only_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MASK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(letters: &[&str]) -> Keys {
        Keys::new(Vec::from_iter(letters.iter().map(|letter| Secret::new(letter.repeat(42) + "A="))).iter()).unwrap()
    }

    #[test]
    fn any_key_of_the_list_decrypts_and_no_changed_byte_passes() {
        let encrypted = keys(&["a"]).encrypt(b"text".to_vec()).unwrap();
        assert_ne!(encrypted, keys(&["a"]).encrypt(b"text".to_vec()).unwrap());
        assert_eq!(keys(&["b", "a"]).decrypt(&encrypted).unwrap(), b"text");
        assert_eq!(keys(&["b"]).decrypt(&encrypted), None);
        for index in 0..encrypted.len() {
            let mut changed = encrypted.clone();
            changed[index] ^= 1;
            assert_eq!([&changed[..], &encrypted[..index]].map(|text| keys(&["a"]).decrypt(text)), [None, None]);
        }
    }
}
