//! The format of a block's two blobs. The bodies of an error storm are nearly equal, so they are compressed together.
//!
//! A blob is the CRC-32 of its rest, the plain length, and an LZ4 block. The plain form is a run of frames, each after
//! its length; numbers are 32 bits, little-endian. `documents` has a frame an event: its JSON. `bodies` has three: the
//! Content-Type, the vendor's type header, and the body as it arrived. A request without a type header may have
//! others in that frame, each as a line feed and `name:value`.
//!
//! The events of one request are in one block, and only the first has the body. Each of the others has just a line feed,
//! in its second frame.
//!
//! With `store.encryption_key`, the rest of `bodies` is encrypted, and its CRC-32 is inverted to say so.
//!
//! `documents` ends with its [`Trailer`]: up to two more frames, each empty or a number of 64 bits.

use std::ops::Range;

use axum::http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};
use bytes::Bytes;

use crate::{
    event::{Event, Kind},
    store::{Result, StoreError},
    toolkit::encryption::Keys,
    vendor::Vendor,
};

/// A request's exact body, with the headers that are needed to read it again.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RawBody {
    content_type: Vec<u8>,
    other_headers: Vec<u8>,
    pub body: Bytes,
}

impl RawBody {
    pub(crate) const FRAMES: usize = 3;

    /// The frames of an event that has the body of the event before it.
    pub(crate) const SAME_AS_BEFORE: [&'static [u8]; Self::FRAMES] = [b"", b"\n", b""];

    pub fn new(vendor: &Vendor, headers: &HeaderMap, body: Bytes) -> Self {
        let value = |name: &HeaderName| headers.get(name).map(|value| value.as_bytes().to_vec()).unwrap_or_default();
        let mut other_headers = vendor.type_header.map(value).unwrap_or_default();
        if let Some(other) = vendor.profile().other_headers.as_ref().filter(|_| other_headers.is_empty()) {
            for (name, value) in (other.store)(headers).iter().filter(|(name, _)| *name != CONTENT_TYPE) {
                other_headers.extend([b"\n", name.as_str().as_bytes(), b":", value.as_bytes()].concat());
            }
        }
        Self { content_type: value(&CONTENT_TYPE), other_headers, body }
    }

    /// Whether a vendor sent it. An event that faultgate made itself has no body, while an empty delivery is unparsed.
    pub fn is_of_vendor(&self, event: &Event) -> bool {
        !self.body.is_empty() || event.kind == Kind::Unparsed
    }

    pub fn headers(&self, vendor: &Vendor) -> HeaderMap {
        let mut lines = self.other_headers.split(|byte| *byte == b'\n');
        let unnamed = [Some((CONTENT_TYPE, &self.content_type[..])), vendor.type_header.cloned().zip(lines.next())];
        let named = lines.filter_map(|line| {
            let (name, value) = line.split_at(memchr::memchr(b':', line)?);
            Some((HeaderName::from_bytes(name).ok()?, &value[1..]))
        });
        let all = unnamed.into_iter().flatten().filter(|(_, value)| !value.is_empty()).chain(named);
        all.filter_map(|(name, value)| Some((name, HeaderValue::from_bytes(value).ok()?))).collect()
    }

    pub(crate) fn frames(&self) -> [&[u8]; Self::FRAMES] {
        [&self.content_type, &self.other_headers, &self.body]
    }

    pub(crate) fn from_frames(frames: &Frames, slot: usize) -> Option<Self> {
        let of_slot = |slot: usize| {
            let frame = |part: usize| frames.get(slot.checked_mul(Self::FRAMES)?.checked_add(part)?);
            Some([frame(0)?, frame(1)?, frame(2)?])
        };
        let [content_type, other_headers, body] =
            (0..=slot).rev().map(of_slot).find(|found| *found != Some(Self::SAME_AS_BEFORE))??;
        Some(Self {
            content_type: content_type.to_vec(),
            other_headers: other_headers.to_vec(),
            body: Bytes::copy_from_slice(body),
        })
    }
}

pub(crate) fn pack<'a>(frames: impl Iterator<Item = &'a [u8]> + Clone) -> Vec<u8> {
    let packed = compress(frames);
    with_sum(crc32fast::hash(&packed), packed)
}

/// What holds for all of a block's events.
#[derive(Clone, Copy, Default)]
pub(crate) struct Trailer {
    /// The fingerprint of the redaction rules, if all of the events had the same. Schema version 1 noted none.
    pub rules: Option<i64>,
    /// For events that a reparse has added to the log: the seq at which their body arrived.
    pub place: Option<i64>,
}

impl Trailer {
    /// Reads what follows this many events.
    pub fn read(frames: &Frames, events: usize) -> Self {
        let number = |index: usize| Some(i64::from_le_bytes(frames.get(index)?.try_into().ok()?));
        Self { rules: number(events), place: number(events.saturating_add(1)) }
    }
}

/// A block's `documents`.
pub(crate) fn pack_documents<'a>(documents: impl Iterator<Item = &'a [u8]>, trailer: Trailer) -> Vec<u8> {
    let [rules, place] = [trailer.rules, trailer.place].map(|number| number.map(i64::to_le_bytes));
    let mut frames = Vec::from_iter(documents);
    frames.push(rules.as_ref().map_or(&[][..], |rules| rules));
    if let Some(place) = &place {
        frames.push(place);
    }
    pack(frames.into_iter())
}

/// A block's `bodies`, encrypted if there is a key.
pub(crate) fn pack_bodies<'a>(
    bodies: impl Iterator<Item = [&'a [u8]; RawBody::FRAMES]> + Clone,
    keys: &Keys,
) -> Result<Vec<u8>> {
    let frames = bodies.flatten();
    if keys.is_empty() {
        return Ok(pack(frames));
    }
    let encrypted = keys.encrypt(compress(frames));
    let encrypted = encrypted.map_err(|error| StoreError::new(format!("cannot use store.encryption_key: {error}")))?;
    Ok(with_sum(!crc32fast::hash(&encrypted), encrypted))
}

fn with_sum(sum: u32, mut rest: Vec<u8>) -> Vec<u8> {
    rest.splice(..0, sum.to_le_bytes());
    rest
}

fn compress<'a>(frames: impl Iterator<Item = &'a [u8]> + Clone) -> Vec<u8> {
    let mut plain = Vec::with_capacity(frames.clone().map(|frame| 4 + frame.len()).sum());
    for frame in frames {
        // The config keeps a body far below 4 GiB.
        plain.extend_from_slice(&(frame.len() as u32).to_le_bytes());
        plain.extend_from_slice(frame);
    }
    lz4_flex::block::compress_prepend_size(&plain)
}

/// An unpacked blob. A damaged one has no frames.
#[derive(Default)]
pub(crate) struct Frames {
    plain: Vec<u8>,
    frames: Vec<Range<usize>>,
}

impl Frames {
    /// For a blob that is never encrypted.
    pub fn unpack(blob: &[u8]) -> Self {
        Self::decrypt(blob, &Keys::default()).unwrap_or_default()
    }

    /// Unpacks any blob. It fails only if that is encrypted and no key fits.
    pub fn decrypt(blob: &[u8], keys: &Keys) -> Result<Self> {
        let Some((sum, rest)) = blob.split_first_chunk() else { return Ok(Self::default()) };
        match u32::from_le_bytes(*sum) ^ crc32fast::hash(rest) {
            0 => Ok(Self::decompress(rest)),
            u32::MAX => keys.decrypt(rest).map(|packed| Self::decompress(&packed)).ok_or_else(StoreError::missing_key),
            _ => Ok(Self::default()),
        }
    }

    fn decompress(packed: &[u8]) -> Self {
        let plain = lz4_flex::block::decompress_size_prepended(packed).unwrap_or_default();
        let (mut frames, mut at) = (Vec::new(), 0_usize);
        while let Some(length) = plain.get(at..).and_then(length) {
            let end = (at + 4).saturating_add(length);
            frames.push(at + 4..end);
            at = end;
        }
        Self { plain, frames }
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.plain.get(self.frames.get(index)?.clone())
    }
}

fn length(bytes: &[u8]) -> Option<usize> {
    u32::from_le_bytes(*bytes.first_chunk()?).try_into().ok()
}
