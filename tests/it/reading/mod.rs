//! What a delivery becomes: checks, parsing, mapping and redaction.

mod custom;
mod fixtures;
mod meaning;
mod properties;
mod receiving;
