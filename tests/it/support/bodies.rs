use std::{fs, path::Path};

use faultgate::{
    event::Time,
    vendor::{HeaderMap, Vendor},
};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};

pub const SECRET: &str = "planted-signing-secret";
pub const TOKEN: &str = "planted-token-0123456789";

pub fn sign(secret: &str, message: &[u8]) -> String {
    hex::encode(
        Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(message).finalize().into_bytes(),
    )
}

pub fn rootly_signature(body: &[u8], age: i64) -> String {
    let time = (Time::now().millis() / 1000 - age).to_string();
    format!("t={time},v1={}", sign(SECRET, &[time.as_bytes(), body].concat()))
}

/// The header that makes a body authentic.
pub fn credentials(vendor: &str, body: &[u8]) -> (&'static str, String) {
    match vendor {
        "sentry" => ("sentry-hook-signature", sign(SECRET, body)),
        "rootly" => ("x-rootly-signature", rootly_signature(body, 0)),
        _ => ("authorization", format!("Bearer {TOKEN}")),
    }
}

/// A Rollbar item event that happened just now, and differs from every other.
pub fn rollbar(name: &str, item: usize, title: &str) -> Value {
    let occurrence = json!({ "uuid": uuid::Uuid::now_v7(), "timestamp": Time::now().millis() / 1000 });
    json!({ "event_name": name, "data": { "item": { "id": item, "title": title, "environment": "production", "last_occurrence": occurrence } } })
}

pub fn occurrence(item: usize, title: &str) -> Value {
    rollbar("occurrence", item, title)
}

/// A Rootly event that was issued at this minute of one hour.
pub fn rootly(name: &str, minute: u8, data: Value) -> Value {
    json!({ "event": { "id": uuid::Uuid::now_v7(), "type": name, "issued_at": format!("2026-03-14T09:{minute:02}:00Z") }, "data": data })
}

#[derive(Clone, Debug)]
pub struct Fixture {
    pub vendor: &'static Vendor,
    /// The file's name.
    pub name: String,
    pub text: String,
}

impl Fixture {
    pub fn all() -> Vec<Self> {
        let mut all = Vec::new();
        for vendor in Vendor::all() {
            let folder =
                fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(vendor.name())).unwrap();
            for path in folder.map(|entry| entry.unwrap().path()).filter(|path| path.is_file()) {
                all.push(Self {
                    vendor,
                    name: path.file_name().unwrap().to_str().unwrap().to_owned(),
                    text: fs::read_to_string(path).unwrap(),
                });
            }
        }
        all.sort_by_key(|fixture| (fixture.vendor.name(), fixture.name.clone()));
        assert!(all.len() > 70);
        all
    }

    pub fn named(name: &str) -> Self {
        Self::all().into_iter().find(|fixture| format!("{}/{}", fixture.vendor.name(), fixture.name) == name).unwrap()
    }

    pub fn json(&self) -> Option<Value> {
        serde_json::from_str(&self.text).ok()
    }

    /// Sentry's resource header, for the bodies that come with one.
    pub fn headers(&self) -> HeaderMap {
        let resource = self.name.trim_end_matches(".json").split_once('.').filter(|_| self.vendor.name() == "sentry");
        resource
            .into_iter()
            .map(|(resource, _)| ("sentry-hook-resource".parse().unwrap(), resource.parse().unwrap()))
            .collect()
    }

    pub fn event(&self) -> Value {
        comparable(self.vendor, &self.headers(), self.text.as_bytes())
    }
}

/// A body's event without what differs from one arrival to the next.
pub fn comparable(vendor: &Vendor, headers: &HeaderMap, body: &[u8]) -> Value {
    let mut event = serde_json::to_value(vendor.normalize(headers, body).unwrap()).unwrap();
    if event["occurred_at"] == event["received_at"] {
        event["occurred_at"] = "(on arrival)".into();
    }
    (event["id"], event["received_at"]) = ("(new)".into(), "(on arrival)".into());
    event
}

/// The JSON pointer of every value within a document.
pub fn pointers(value: &Value) -> Vec<String> {
    let children: Vec<(String, &Value)> = match value {
        Value::Object(fields) => fields.iter().map(|(key, child)| (key.clone(), child)).collect(),
        Value::Array(items) => items.iter().enumerate().map(|(index, child)| (index.to_string(), child)).collect(),
        _ => Vec::new(),
    };
    children
        .iter()
        .flat_map(|(key, child)| {
            [String::new()].into_iter().chain(pointers(child)).map(move |rest| format!("/{key}{rest}"))
        })
        .collect()
}

/// One text field of each of some objects.
pub fn each<'a>(objects: impl IntoIterator<Item = &'a Value>, field: &str) -> Vec<String> {
    objects.into_iter().map(|object| object[field].as_str().unwrap_or_default().to_owned()).collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}
