//! The config's JSON Schema, put together from the same types that read it.

use schemars::{JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{
    context::ContextOptions,
    redact::RedactOptions,
    server::{AdminOptions, ServerOptions},
    sink::{CUSTOM, SinkOptions},
    source::SourceOptions,
    store::StoreOptions,
    watch::WatchOptions,
};
use crate::sink::TYPES;

type Part = fn(&mut SchemaGenerator) -> Schema;

pub(crate) fn schema() -> Value {
    let mut generator = SchemaSettings::draft2020_12().into_generator();
    let mut table = |parts: &[Part]| table(&mut generator, parts);
    let common = table(&[SinkOptions::json_schema])["properties"].clone();
    let types = TYPES.iter().map(|known| (known.name, known.schemas)).chain([(CUSTOM, &[][..])]);
    let sinks = types.map(|(name, parts)| {
        let mut sink = table(&[&[SinkOptions::json_schema as Part], parts].concat());
        // The keys that all sinks share are described once, outside `oneOf`. Here they only need to be allowed.
        for (key, _) in common.as_object().into_iter().flatten() {
            sink["properties"][key] = true.into();
        }
        sink["properties"]["type"] = json!({ "const": name });
        sink
    });
    let sink = json!({ "type": "object", "properties": common, "oneOf": sinks.collect::<Vec<_>>() });
    let properties = json!({
        "server": table(&[ServerOptions::json_schema]),
        "admin": table(&[AdminOptions::json_schema]),
        "store": table(&[StoreOptions::json_schema]),
        "sources": { "type": "object", "additionalProperties": table(&[SourceOptions::json_schema]) },
        "sinks": { "type": "object", "additionalProperties": sink },
        "context": table(&[ContextOptions::json_schema]),
        "redact": table(&[RedactOptions::json_schema]),
        "watch": table(&[WatchOptions::json_schema]),
    });
    json!({
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "faultgate config",
        "type": "object",
        "properties": properties,
        "additionalProperties": false,
        "$defs": generator.take_definitions(true),
    })
}

/// The schema of a table that allows the keys of all the `parts`, and no others.
fn table(generator: &mut SchemaGenerator, parts: &[Part]) -> Value {
    let (mut properties, mut required) = (Map::new(), Vec::new());
    for part in parts.iter().map(|part| part(generator)) {
        properties.extend(part.get("properties").and_then(Value::as_object).cloned().unwrap_or_default());
        required.extend(part.get("required").and_then(Value::as_array).cloned().unwrap_or_default());
    }
    json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false })
}
