//! `expect`: fields that a JSON answer must have, for services that report a failure inside a 200.

use serde_json::{Map, Value};

/// Each field's dotted path, and its value.
#[derive(Default)]
pub(super) struct Expectations(Vec<(String, Value)>);

impl Expectations {
    /// TOML reads `result.ok = true` without quotes as nested tables, so those are turned back into paths.
    pub fn new(fields: Map<String, Value>) -> Self {
        let mut all = Vec::new();
        for (name, value) in fields {
            match value {
                Value::Object(inner) if !inner.is_empty() => {
                    all.extend(Self::new(inner).0.into_iter().map(|(path, value)| (format!("{name}.{path}"), value)));
                }
                value => all.push((name, value)),
            }
        }
        Self(all)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Describes the first expectation that the answer does not meet.
    pub fn unmet(&self, answer: &Value) -> Option<String> {
        let (path, value) =
            self.0.iter().find(|(path, value)| !find(answer, path).is_some_and(|found| is_same(found, value)))?;
        Some(format!("`expect` asks for {path} = {value}"))
    }
}

/// Follows a dotted path, in which a number picks an item of a list. A field's own name may have dots too.
fn find<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    let child = |name: &str| value.get(name).or_else(|| value.get(name.parse::<usize>().ok()?));
    child(path).or_else(|| path.match_indices('.').find_map(|(dot, _)| find(child(&path[..dot])?, &path[dot + 1..])))
}

/// JSON has one type of number, so `1` and `1.0` are the same.
fn is_same(found: &Value, expected: &Value) -> bool {
    found == expected || ((found.is_f64() || expected.is_f64()) && found.as_f64() == expected.as_f64())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn paths_reach_into_tables_and_lists() {
        let answer = json!({ "result": { "ok": true, "items": [{ "code": 0.0 }] }, "a.b": "yes" });
        let is_met = |fields: Value| Expectations::new(fields.as_object().unwrap().clone()).unmet(&answer).is_none();
        assert!(is_met(json!({ "result.ok": true, "result": { "items.0.code": 0 }, "a.b": "yes" })));
        for fields in [json!({ "result.ok": "true" }), json!({ "result.items.1.code": 0 }), json!({ "ok": false })] {
            assert!(!is_met(fields));
        }
    }
}
