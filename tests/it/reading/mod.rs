//! What a delivery becomes: checks, parsing, mapping and redaction.

mod charsets;
mod custom;
mod fixtures;
mod meaning;
mod properties;
mod receiving;
