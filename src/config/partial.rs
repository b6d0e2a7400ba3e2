//! Loading the config for a command that only uses the store, and so may run without the server's secrets.
//!
//! `[store]`, but for `encryption_key`, and `[redact]` are read as strictly as ever. An unset variable there is an error,
//! so such a command never opens another store, and never prints what should have been redacted.

use std::{collections::BTreeMap, sync::Arc};

use schemars::SchemaGenerator;
use toml::de::DeValue;

use super::{
    SinkConfig, Source,
    sink::{CUSTOM, SinkOptions},
};
use crate::{
    settings::{Problem, Table, keys_of},
    sink::{TYPES, Type},
    toolkit::secret::Secret,
};

/// Whether a config must have its secrets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Secrets {
    Required,
    /// The config cannot be used to receive or to send.
    Optional,
    /// Likewise, but each sink routes exactly as it would with them.
    OnlyRouting,
}

/// Takes the place of a value whose variable is unset. It is valid as a token and as a URL, and leads nowhere.
const PLACEHOLDER: &str = "https://unset.invalid/placeholder";

/// The keys of the types of sink that bear on routing.
const ROUTING_KEYS: [&str; 4] = ["include_private", "routing_key", "expire_after", "resend"];

/// Values for the keys without which a sink cannot be built. Nothing is ever sent or written with them.
const STAND_INS: [(&str, &str); 5] = [
    ("url", PLACEHOLDER),
    ("routing_key", "00000000000000000000000000000000"),
    ("token", "unset"),
    ("chat_id", "unset"),
    ("path", "unset"),
];

impl Secrets {
    /// The value for the key at `path` if its variable is unset or empty, or its file cannot be read.
    pub(super) fn placeholder(self, path: &[&str]) -> Option<&'static str> {
        let may_be_secret = match path {
            ["admin", "token"]
            | ["admin", "users", _, "token"]
            | ["watch", "heartbeat", "url" | "ca_file"]
            | ["server", "tls", ..]
            | ["store", "encryption_key", ..]
            | ["sources", _, "secret" | "token"] => true,
            ["sinks", _, key, ..] => !keys_of::<SinkOptions>().iter().any(|common| common == key),
            _ => false,
        };
        (self != Self::Required && may_be_secret).then_some(PLACEHOLDER)
    }

    pub(super) fn is_unset(self, secret: &Secret) -> bool {
        self != Self::Required && secret.expose() == PLACEHOLDER
    }

    pub(super) fn read_source(
        self,
        name: &str,
        mut table: Table<'_>,
        warnings: &mut Vec<Problem>,
    ) -> Result<Source, Problem> {
        // The secret may come from a FAULTGATE_ variable that only the server has.
        if self != Self::Required && !table.has("secret") && !table.has("token") {
            table.replace("insecure", DeValue::Boolean(true));
            return Source::new(name, table, &mut Vec::new());
        }
        // A `signature` needs a secret, and one of its own form.
        if self == Self::Optional && table.has("signature") {
            table.replace("secret", DeValue::String("whsec_dW5zZXQgcGxhY2Vob2xkZXI=".into()));
        }
        Source::new(name, table, warnings)
    }

    pub(super) fn read_sink(
        self,
        name: &str,
        mut table: Table<'_>,
        sources: &BTreeMap<String, Arc<Source>>,
        warnings: &mut Vec<Problem>,
    ) -> Result<SinkConfig, Problem> {
        let problem = match SinkConfig::new(name, table.clone(), sources, warnings) {
            Err(problem) if self != Self::Required => problem,
            outcome => return outcome,
        };
        let Some(known) = TYPES.iter().find(|known| table.text("type") == Some(known.name)) else {
            return Err(problem);
        };
        if self == Self::OnlyRouting {
            keep_routing(&mut table, known)?;
            return SinkConfig::new(name, table, sources, warnings);
        }
        // The type's own keys are incomplete. Only its filters are read, as they are for a custom sink.
        table.keep_only(&["match", "exclude", "min_severity", "include_payload", "renamed_from"]);
        table.replace("type", DeValue::String(CUSTOM.into()));
        let mut sink = SinkConfig::new(name, table, sources, warnings)?;
        sink.type_name = known.name;
        Ok(sink)
    }
}

/// Replaces what says where and how the sink sends. A misspelt key stays an error, since it may be a filter's.
fn keep_routing(table: &mut Table<'_>, known: &Type) -> Result<(), Problem> {
    let (common, mut generator) = (keys_of::<SinkOptions>(), SchemaGenerator::default());
    let schemas: Vec<_> = known.schemas.iter().map(|schema| schema(&mut generator)).collect();
    let own: Vec<_> = schemas
        .iter()
        .filter_map(|schema| schema.get("properties")?.as_object())
        .flat_map(|keys| keys.keys())
        .collect();
    let mut unknown = table.clone();
    for key in common.iter().chain(own.iter().copied()) {
        // Asking for a table takes the key even if its value is no table, so the error does not matter.
        let _ = unknown.optional_table(key);
    }
    unknown.finish()?;

    table.keep_only(&common.iter().map(String::as_str).chain(ROUTING_KEYS).collect::<Vec<_>>());
    let required: Vec<_> = schemas.iter().filter_map(|schema| schema.get("required")?.as_array()).flatten().collect();
    for (key, value) in STAND_INS {
        let is_needed =
            required.iter().any(|name| *name == key) || (key == "url" && own.iter().any(|name| *name == key));
        if is_needed && !table.has(key) {
            table.replace(key, DeValue::String(value.into()));
        }
    }
    Ok(())
}
