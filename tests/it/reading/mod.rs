//! What a delivery becomes: checks, parsing, mapping and redaction.

mod fixtures;
mod meaning;
mod properties;
mod receiving;
