//! What all HTTP sinks share: the client, the meaning of answers, and keeping secrets out of errors.
//!
//! An [`Endpoint`] is a [`Service`] together with its URL and credentials. The URL is itself a secret, since chat
//! services put their key in it.

mod answer;
mod credentials;
mod diagnosis;
mod endpoint;
mod mask;
mod oauth2;
mod options;
mod request;
mod service;
mod transport;

pub(crate) use self::endpoint::Endpoint;
pub(super) use self::{
    answer::{Answer, REDIRECT_ADVICE, seconds},
    diagnosis::Diagnosis,
    options::{Compression, Headers, Options},
    request::{Request, without_nulls},
    service::{Call, Service},
};
