//! The HMAC that incoming signatures are checked with, and that outgoing requests are signed with.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// The HMAC-SHA256 of the parts, joined with nothing between them.
pub(crate) fn hmac_sha256(key: &[u8], parts: &[&[u8]]) -> [u8; 32] {
    // HMAC takes a key of any length, so this cannot fail. If it ever did, a random result would match no signature.
    let Ok(mut mac) = Hmac::<Sha256>::new_from_slice(key) else { return std::array::from_fn(|_| fastrand::u8(..)) };
    parts.iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().into()
}
