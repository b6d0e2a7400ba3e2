//! Making one statement of many runs. PostgreSQL spends far more on starting a statement than on one more row, so the
//! parameters go as one array for each column.

use tokio_postgres::types::{ToSql, Type};

use super::values::type_of;
use crate::store::db::sql::Param;

/// A statement as it is sent.
pub(super) struct Statement {
    pub sql: String,
    pub types: Vec<Type>,
    values: Vec<Value>,
}

enum Value {
    One(Param<'static>),
    Column(Vec<Param<'static>>),
}

impl Statement {
    pub fn one(sql: &str, params: &[Param<'_>]) -> Self {
        let values = params.iter().map(|param| Value::One(param.to_static())).collect();
        Self { sql: sql.to_owned(), types: params.iter().map(|param| type_of(param).0).collect(), values }
    }

    /// All runs of a `SELECT`. Each row ends with the number of its run, from 1.
    pub fn select_all(sql: &str, runs: &[Vec<Param<'_>>]) -> Option<Self> {
        // With `OFFSET 0`, the planner must look each run up as it would alone. It could else choose to read a whole index.
        sql.starts_with("SELECT ").then_some(())?;
        Self::with_columns(runs, sql, |select, arrays, names| {
            format!(
                "SELECT found.*, runs.run_number FROM unnest({arrays}) WITH ORDINALITY AS runs({names}, run_number),
                    LATERAL (SELECT * FROM ({select}) AS alone OFFSET 0) AS found"
            )
        })
    }

    /// All runs of an `INSERT … VALUES` of plain parameters.
    pub fn insert_all(sql: &str, runs: &[Vec<Param<'_>>]) -> Option<Self> {
        let (insert, rest) = sql.split_once(" VALUES (").filter(|(insert, _)| insert.starts_with("INSERT "))?;
        let (row, on_conflict) =
            rest.split_once(')').filter(|(row, rest)| !row.contains('(') && !rest.contains('$'))?;
        Self::with_columns(runs, row, |row, arrays, names| {
            format!("{insert} SELECT {row} FROM unnest({arrays}) AS runs({names}){on_conflict}")
        })
    }

    /// Gives `write` the text with columns in place of its parameters, the list of arrays, and the columns' names.
    fn with_columns(
        runs: &[Vec<Param<'_>>],
        text: &str,
        write: impl FnOnce(&str, &str, &str) -> String,
    ) -> Option<Self> {
        let count = runs.first().filter(|_| runs.len() > 1)?.len();
        let (mut text, mut types, mut values, mut names) = (text.to_owned(), Vec::new(), Vec::new(), Vec::new());
        // From the last, since `$1` is also the start of `$12`.
        for index in (0..count).rev() {
            let column: Vec<_> = runs.iter().map(|run| run.get(index).map_or(Param::Null, Param::to_static)).collect();
            let (mark, name) = (format!("${}", index + 1), format!("p{index}"));
            // A column of nulls has no type, and needs no array.
            let Some(typed) = column.iter().find(|param| !matches!(param, Param::Null)) else {
                text = text.replace(&mark, "NULL");
                continue;
            };
            text = text.replace(&mark, &format!("runs.{name}"));
            types.push(type_of(typed).1);
            values.push(Value::Column(column));
            names.push(name);
        }
        let arrays: Vec<_> = (1..=names.len()).map(|number| format!("${number}")).collect();
        (!names.is_empty()).then(|| Self { sql: write(&text, &arrays.join(", "), &names.join(", ")), types, values })
    }

    pub fn values(&self) -> impl Iterator<Item = &(dyn ToSql + Sync)> {
        self.values.iter().map(|value| match value {
            Value::One(param) => param as &(dyn ToSql + Sync),
            Value::Column(params) => params,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_become_columns_and_a_column_of_nulls_a_constant() {
        let runs = [params![1_i64, None::<i64>, "a"], params![2_i64, None::<i64>, None::<&str>]];
        let insert = Statement::insert_all("INSERT INTO t VALUES ($1, $2, $3) ON CONFLICT DO NOTHING", &runs).unwrap();
        assert_eq!(
            insert.sql,
            "INSERT INTO t SELECT runs.p0, NULL, runs.p2 FROM unnest($1, $2) AS runs(p2, p0) ON CONFLICT DO NOTHING"
        );
        assert_eq!(insert.types, [Type::TEXT_ARRAY, Type::INT8_ARRAY]);
        assert!(Statement::insert_all("DELETE FROM t WHERE a = $1", &runs).is_none());
        assert!(Statement::select_all("SELECT $1", &runs[..1]).is_none());
    }
}
