//! `http`: events for your own service or a log store, in one of our formats or a template.

mod body;
mod expect;
mod signing;

use reqwest::header::{CONTENT_TYPE, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use self::{body::Body, expect::Expectations, signing::Signer};
use crate::{
    settings::{Many, Problem, Table},
    sink::{
        Delivery, Fault, SinkError, SinkInstance, Type,
        web::{self, Answer, Diagnosis, Endpoint, Request, Service},
    },
    toolkit::secret::Secret,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "http",
    build,
    schemas: &[
        web::Options::json_schema,
        web::Headers::json_schema,
        web::Compression::json_schema,
        body::Options::json_schema,
        Options::json_schema,
    ],
};

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// The HTTP method. The default is POST.
    method: Option<Method>,
    /// The Content-Type, in place of the format's own.
    content_type: Option<String>,
    /// A Standard Webhooks secret, `whsec_` and base64; during a rotation, several.
    signing_secret: Option<Many<Secret>>,
    /// Fields that the JSON of a 2xx answer must have, by dotted path. Without them, the try has failed.
    expect: Option<Map<String, Value>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
#[schemars(inline)]
enum Method {
    #[serde(alias = "post")]
    Post,
    #[serde(alias = "put")]
    Put,
    #[serde(alias = "patch")]
    Patch,
}

struct Http {
    method: reqwest::Method,
    body: Body,
    content_type: Option<HeaderValue>,
    signer: Option<Signer>,
    expectations: Expectations,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { method, content_type, signing_secret, expect } = table.take()?;
    let content_type = content_type.map(HeaderValue::try_from).transpose();
    let signer = signing_secret.map(Signer::new).transpose().map_err(|cause| table.problem("signing_secret", cause))?;
    let mut warnings =
        Vec::from_iter(signer.as_ref().and_then(Signer::warning).map(|note| table.problem("signing_secret", note)));
    let http = Http {
        method: match method {
            None | Some(Method::Post) => reqwest::Method::POST,
            Some(Method::Put) => reqwest::Method::PUT,
            Some(Method::Patch) => reqwest::Method::PATCH,
        },
        body: Body::new(table)?,
        content_type: content_type.map_err(|_| table.problem("content_type", "is not a valid header value"))?,
        signer,
        expectations: Expectations::new(expect.unwrap_or_default()),
    };
    let endpoint = Endpoint::new(table, http, None)?.with_headers(table)?.with_compression(table)?;
    if endpoint.sends_original() {
        if endpoint.compresses() {
            return Err(
                table.problem("compression", "would change the bytes that format = \"original\" sends; remove it")
            );
        }
        let note = "original bodies are not redacted: this sink gets every credential and personal detail in them";
        warnings.push(table.problem("format", note));
    }
    Ok(SinkInstance { warnings, ..endpoint.build(16) })
}

impl Service for Http {
    fn request(&self, first: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError> {
        let mut request = Request { method: self.method.clone(), ..self.body.request(first, batch)? };
        if let Some(content_type) = &self.content_type {
            request.headers.insert(CONTENT_TYPE, content_type.clone());
        }
        signing::add_headers(&mut request, batch, self.signer.as_ref());
        Ok(request)
    }

    fn rejects(&self, status: u16) -> bool {
        matches!(status, 400 | 413 | 415 | 422)
    }

    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        match answer.status() {
            200..=299 if !self.expectations.is_empty() => {
                self.expectations.unmet(answer.json()).map(|unmet| Diagnosis::new(Fault::Unknown, unmet))
            }
            400 => splunk_advice(answer).map(Diagnosis::misconfigured),
            _ => None,
        }
    }

    fn needs_whole_answer(&self) -> bool {
        !self.expectations.is_empty()
    }

    fn sends_original(&self) -> bool {
        self.body.is_original()
    }

    fn max_batch(&self) -> usize {
        self.body.batch_size
    }
}

/// Splunk's HTTP Event Collector answers 400 when its token is set up wrongly.
fn splunk_advice(answer: &Answer) -> Option<&'static str> {
    match answer.json()["text"].as_str()? {
        "Incorrect index" => Some("the index does not exist, or the token may not write to it"),
        "Data channel is missing" | "Invalid data channel" => Some("turn off indexer acknowledgement for the token"),
        _ => None,
    }
}
