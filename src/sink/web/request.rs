//! A request as a service builds it, before the sink's URL and headers are added.

use bytes::Bytes;
use reqwest::{
    Method, Url,
    header::{CONTENT_TYPE, HeaderMap, HeaderValue},
};
use serde_json::Value;

#[derive(Clone)]
pub(in crate::sink) struct Request {
    pub method: Method,
    /// Added to the URL's path.
    pub path: String,
    /// Added to the URL's query, in place of any parameters with the same names.
    pub query: Vec<(&'static str, String)>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    /// A POST to the sink's own URL.
    pub fn new(content_type: &'static str, body: String) -> Self {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(content_type))]);
        Self::post(headers, body.into())
    }

    pub fn post(headers: HeaderMap, body: Bytes) -> Self {
        Self { method: Method::POST, path: String::new(), query: Vec::new(), headers, body }
    }

    /// A POST of JSON, without its nulls, to a path below the sink's URL.
    pub fn json(path: impl Into<String>, body: Value) -> Self {
        Self { path: path.into(), ..Self::new("application/json", without_nulls(body).to_string()) }
    }

    /// The full URL of this request.
    pub(super) fn url(&self, base: &Url) -> Url {
        let mut url = base.clone();
        if !self.path.is_empty() {
            url.set_path(&format!("{}{}", base.path().trim_end_matches('/'), self.path));
        }
        if !self.query.is_empty() {
            let kept = base.query_pairs().filter(|(name, _)| self.query.iter().all(|(own, _)| own != name));
            url.query_pairs_mut().clear().extend_pairs(kept).extend_pairs(&self.query);
        }
        url
    }
}

/// Removes null fields and null list items. Services refuse a null where they would accept an absent field.
pub(in crate::sink) fn without_nulls(mut value: Value) -> Value {
    drop_nulls(&mut value);
    value
}

fn drop_nulls(value: &mut Value) {
    if let Some(fields) = value.as_object_mut() {
        fields.retain(|_, field| !field.is_null());
        for field in fields.values_mut() {
            drop_nulls(field);
        }
    } else if let Some(items) = value.as_array_mut() {
        items.retain(|item| !item.is_null());
        for item in items {
            drop_nulls(item);
        }
    }
}
