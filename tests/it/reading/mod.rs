//! What a delivery becomes: checks, parsing, mapping and redaction.

mod fixtures;
mod properties;
mod receiving;
