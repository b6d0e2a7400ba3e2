//! What a source of the server adds to its vendor: the config's rules and signatures, the vendor's profile, and sending
//! a delivery on as it came.

mod headers;
mod original;
mod profiles;
mod rules;
mod sample;
mod scheme;

pub(crate) use self::{
    headers::without_credentials,
    original::Original,
    rules::{RuleSchema, Rules},
    sample::Sample,
    scheme::{Scheme, SchemeSchema},
};
