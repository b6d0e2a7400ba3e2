//! Loading the config for a command that only uses the store, and so may run without the server's secrets.
//!
//! `[store]` and `[redact]` are read as strictly as ever. An unset variable there is an error, so such a command never
//! opens another store, and never prints what should have been redacted.

use std::{collections::BTreeMap, sync::Arc};

use toml::de::DeValue;

use super::{
    SinkConfig, Source,
    sink::{CUSTOM, SinkOptions},
};
use crate::{
    settings::{Problem, Table, keys_of},
    sink::TYPES,
};

/// Whether a config must have its secrets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Secrets {
    Required,
    /// The config cannot be used to receive or to send.
    Optional,
}

/// Takes the place of a value whose variable is unset. It is valid as a token and as a URL, and leads nowhere.
const PLACEHOLDER: &str = "https://unset.invalid/placeholder";

impl Secrets {
    /// The value for the key at `path` if its variable is unset or empty, or its file cannot be read.
    pub(super) fn placeholder(self, path: &[&str]) -> Option<&'static str> {
        let may_be_secret = match path {
            ["admin", "token"]
            | ["admin", "users", _, "token"]
            | ["server", "tls", ..]
            | ["sources", _, "secret" | "token"] => true,
            ["sinks", _, key, ..] => !keys_of::<SinkOptions>().iter().any(|common| common == key),
            _ => false,
        };
        (self == Self::Optional && may_be_secret).then_some(PLACEHOLDER)
    }

    pub(super) fn read_source(
        self,
        name: &str,
        mut table: Table<'_>,
        warnings: &mut Vec<Problem>,
    ) -> Result<Source, Problem> {
        // The secret may come from a FAULTGATE_ variable that only the server has.
        if self == Self::Optional && !table.has("secret") && !table.has("token") {
            table.replace("insecure", DeValue::Boolean(true));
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
            Err(problem) if self == Self::Optional => problem,
            outcome => return outcome,
        };
        // The type's own keys are incomplete. Only its filters are read, as they are for a custom sink.
        let Some(known) = TYPES.iter().find(|known| table.text("type") == Some(known.name)) else {
            return Err(problem);
        };
        table.keep_only(&["match", "exclude", "min_severity", "include_payload", "renamed_from"]);
        table.replace("type", DeValue::String(CUSTOM.into()));
        let mut sink = SinkConfig::new(name, table, sources, warnings)?;
        sink.type_name = known.name;
        Ok(sink)
    }
}
