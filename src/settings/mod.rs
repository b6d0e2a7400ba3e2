//! Reading TOML and variables: tables, `${…}` expansion, durations and sizes, and errors that name their place.
//!
//! Nothing here knows a source or a sink. `config/` and each type of sink read their own keys with it.

mod expand;
mod problem;
mod secrets_file;
mod syntax;
mod table;
mod typing;
mod values;
mod variables;

#[cfg(test)]
mod tests;

pub(crate) use self::{
    expand::read_text,
    problem::{Problem, line_at},
    secrets_file::SecretsFile,
    table::{Table, keys_of},
    values::{Many, RateLimit, Size, Span, network},
    variables::Variables,
};
