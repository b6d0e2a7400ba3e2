//! Reading TOML: tables, `${…}` expansion, durations and sizes, and errors that name their line and key.
//!
//! Nothing here knows a source or a sink. `config/` and each type of sink read their own keys with it.

mod expand;
mod table;
mod values;

pub(crate) use self::{
    expand::read_text,
    table::{Problem, Table},
    values::{Many, RateLimit, Size, Span, network},
};
