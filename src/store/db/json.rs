//! The fields of stored JSON that statements look into.

use serde::Serialize;

use super::sql::{Connection, record};

/// A field of the JSON in a column. Each is declared beside its type, where a test checks that the field exists.
#[derive(Clone, Copy)]
pub(crate) struct JsonField {
    pub column: &'static str,
    pub path: &'static [&'static str],
}

impl JsonField {
    /// The condition that the field has this value, which is one of the program's own. The condition is never null.
    pub fn equals(self, sql: &dyn Connection, value: impl Serialize) -> String {
        format!("COALESCE({} = '{}', FALSE)", sql.json_at(self.column, self.path), record(&value))
    }

    /// The condition that the JSON has the field.
    pub fn exists(self, sql: &dyn Connection) -> String {
        format!("({} IS NOT NULL)", sql.json_at(self.column, self.path))
    }

    /// The field's value in the JSON that would be stored.
    #[cfg(test)]
    pub fn of(self, stored: &impl Serialize) -> serde_json::Value {
        self.path.iter().fold(serde_json::to_value(stored).unwrap(), |value, name| value[name].clone())
    }
}
