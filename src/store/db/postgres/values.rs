//! Converts between the store's parameters and rows and PostgreSQL's.

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};

use crate::store::db::sql::{Cell, Param, Row};

pub(super) fn row(row: &tokio_postgres::Row) -> Row {
    let cell = |(index, column): (usize, &tokio_postgres::Column)| {
        match *column.type_() {
            Type::INT8 => row.try_get(index).map(Cell::Int),
            Type::INT4 => row.try_get::<_, i32>(index).map(|number| Cell::Int(number.into())),
            Type::BYTEA => row.try_get(index).map(Cell::Blob),
            _ => row.try_get(index).map(Cell::Text),
        }
        .unwrap_or(Cell::Null)
    };
    Row(row.columns().iter().enumerate().map(cell).collect())
}

/// A parameter's type, and that of an array of such.
pub(super) fn type_of(param: &Param<'_>) -> (Type, Type) {
    match param {
        // The server infers the type from where the parameter is used.
        Param::Null => (Type::UNKNOWN, Type::UNKNOWN),
        Param::Int(_) => (Type::INT8, Type::INT8_ARRAY),
        Param::Text(_) => (Type::TEXT, Type::TEXT_ARRAY),
        Param::Blob(_) => (Type::BYTEA, Type::BYTEA_ARRAY),
    }
}

impl ToSql for Param<'_> {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Int(number) => number.to_sql_checked(kind, out),
            // PostgreSQL refuses NUL in text. These columns only serve filters: the event itself is in a block.
            Self::Text(text) if text.contains('\0') => text.replace('\0', "\u{fffd}").to_sql_checked(kind, out),
            Self::Text(text) => text.to_sql_checked(kind, out),
            Self::Blob(bytes) => bytes.as_ref().to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
