//! A name and a value, as OTLP's JSON writes them.

use serde_json::{Value, json};

pub(super) struct Attribute {
    pub key: String,
    /// An `AnyValue`.
    value: Value,
}

impl Attribute {
    /// Gives `None` for a null.
    pub fn new(key: impl Into<String>, value: Value) -> Option<Self> {
        (!value.is_null()).then(|| Self { key: key.into(), value: any_value(value) })
    }

    pub fn text(&self) -> Option<&str> {
        self.value["stringValue"].as_str()
    }

    /// The bytes of the name and the value. A value that is no text counts as its JSON, which errs on the large side.
    pub fn size(&self) -> usize {
        self.key.len() + self.text().map_or_else(|| self.value.to_string().len(), str::len)
    }
}

impl From<Attribute> for Value {
    fn from(Attribute { key, value }: Attribute) -> Self {
        Self::from_iter([("key", key.into()), ("value", value)])
    }
}

fn any_value(value: Value) -> Value {
    match value {
        Value::Bool(_) => json!({ "boolValue": value }),
        // OTLP's JSON writes 64-bit integers as text.
        Value::Number(number) if number.is_i64() => json!({ "intValue": number.to_string() }),
        Value::Number(number) => json!({ "doubleValue": number.as_f64() }),
        Value::Array(items) => {
            json!({ "arrayValue": { "values": items.into_iter().map(any_value).collect::<Vec<_>>() } })
        }
        Value::String(_) => json!({ "stringValue": value }),
        other => json!({ "stringValue": other.to_string() }),
    }
}
