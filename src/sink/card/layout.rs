//! What a sink's config adds to each of its cards.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    filter::FieldPath,
    settings::{Problem, Table},
    sink::template::Template,
};

/// With more, a message would not fit every service.
const MOST_FIELDS: usize = 10;

/// The keys of every chat and paging sink.
#[derive(Deserialize, JsonSchema)]
pub(in crate::sink) struct LayoutOptions {
    /// More fields of the event to show, by the paths that `match` uses. At most 10.
    #[serde(default)]
    fields: Vec<String>,
    /// A template for a line of your own, such as a link to a runbook.
    note: Option<String>,
}

pub(in crate::sink) struct Layout {
    pub(super) fields: Vec<FieldPath>,
    pub(super) note: Option<Template>,
    /// Whom a mention calls, in the service's own ids.
    pub who: Vec<String>,
}

impl Layout {
    /// Takes the keys of [`LayoutOptions`] from the table.
    pub fn new(table: &mut Table<'_>) -> Result<Self, Problem> {
        let LayoutOptions { fields, note } = table.take()?;
        if fields.len() > MOST_FIELDS {
            return Err(table.problem("fields", format!("can have at most {MOST_FIELDS} paths")));
        }
        let fields = fields.iter().map(|path| FieldPath::new(path)).collect::<Result<_, _>>();
        let note = note.as_deref().map(Template::in_parts).transpose();
        Ok(Self {
            fields: fields.map_err(|cause| table.problem("fields", cause))?,
            note: note.map_err(|cause| table.problem("note", cause))?,
            who: Vec::new(),
        })
    }
}
