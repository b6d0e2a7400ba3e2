//! The latest refused requests, kept so that an operator can see why a vendor's deliveries do not arrive.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    store::db::sql::{Connection, Result, record},
    support::time::Time,
};

/// How many refused requests the store keeps.
pub(crate) const REJECTIONS_KEPT: usize = 200;

/// A refused request. It never holds the body or the credential that was offered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Rejection {
    /// When it came.
    pub at: Time,
    /// The source that it was for, if there is one of that name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// The sender's address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
    /// The HTTP status of the answer.
    pub status: u16,
    /// Why it was refused.
    pub reason: String,
    /// What is most likely to mend it.
    pub fix: String,
}

pub(crate) fn add(sql: &mut dyn Connection, rejections: &[Rejection]) -> Result<()> {
    let newest = sql.query_int("SELECT MAX(id) FROM rejections", params![])?.unwrap_or_default();
    let rows: Vec<_> =
        (newest + 1..).zip(rejections).map(|(id, rejection)| params![id, rejection.at, record(rejection)]).collect();
    sql.write_each("INSERT INTO rejections VALUES ($1, $2, $3)", &rows)?;
    sql.write("DELETE FROM rejections WHERE id <= (SELECT MAX(id) FROM rejections) - $1", params![REJECTIONS_KEPT])
}

/// The newest first.
pub(crate) fn latest(sql: &mut dyn Connection) -> Result<Vec<Rejection>> {
    Ok(sql
        .query("SELECT record FROM rejections ORDER BY id DESC", params![])?
        .iter()
        .filter_map(|row| row.record(0))
        .collect())
}
