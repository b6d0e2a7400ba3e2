//! Sorts the driver's errors into outages, which pass, and refusals, which need someone to act.

use std::{error::Error, io};

use tokio_postgres::error::{DbError, Severity, SqlState};

use crate::{store::db::sql::StoreError, support::text::with_causes};

/// Errors that end a statement but mean that the server is overloaded or no longer the primary. The connection is
/// replaced, and the work is tried again.
const OUTAGES: [SqlState; 3] =
    [SqlState::READ_ONLY_SQL_TRANSACTION, SqlState::QUERY_CANCELED, SqlState::LOCK_NOT_AVAILABLE];

/// PgBouncer gives all of its errors one code. These are its words for a login that is wrong.
const POOLER_REFUSALS: [&str; 5] =
    ["authentication failed", "no such database", "no such user", "login rejected", "unsupported startup parameter"];

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(reported) = error.as_db_error() else {
            return Self::unreachable(format!("PostgreSQL: {}", with_causes(&error)));
        };
        // The detail of a database error can quote a row, so only its message is kept.
        let (code, message) = (reported.code(), format!("PostgreSQL: {}", reported.message()));
        if reported.parsed_severity() != Some(Severity::Error) || OUTAGES.contains(code) || is_in_class(code, "08") {
            Self::unreachable(message)
        } else if [SqlState::DATA_CORRUPTED, SqlState::INDEX_CORRUPTED].contains(code) {
            Self::damaged(message)
        } else {
            Self::new(message)
        }
    }
}

/// The error for a failed login. Wrong credentials, a missing database and a bad certificate are not outages.
pub(super) fn login_error(error: tokio_postgres::Error) -> StoreError {
    let (message, is_outage) = match error.as_db_error() {
        Some(reported) => (reported.message().to_owned(), !is_wrong_login(reported)),
        None => (with_causes(&error), error.is_closed() || is_network_failure(&error)),
    };
    if is_outage { StoreError::unreachable(message) } else { StoreError::new(format!("{message}; check store.url")) }
}

/// What to do about a database that cannot be reached. PostgreSQL and PgBouncer name a limit on connections in these words.
pub(super) fn outage_advice(causes: &str) -> &'static str {
    let limits = ["too many connections", "too many clients", "connection slots", "no more connections allowed"];
    if limits.iter().any(|words| causes.contains(words)) {
        "the database is up, but at its limit on connections; raise max_connections, or the CONNECTION LIMIT of the role \
         or the database, to 10 for each node and 2 for a command"
    } else {
        "check store.url and that the database is up"
    }
}

/// Class 28 is a failed authorization, 3D a missing database, and 42 a missing privilege or an unknown setting.
fn is_wrong_login(error: &DbError) -> bool {
    ["28", "3D", "42"].iter().any(|class| is_in_class(error.code(), class))
        || POOLER_REFUSALS.iter().any(|words| error.message().contains(words))
}

fn is_in_class(code: &SqlState, class: &str) -> bool {
    code.code().starts_with(class)
}

/// rustls reports a certificate that it does not accept as an I/O error too, of the kind `InvalidData`.
fn is_network_failure(error: &tokio_postgres::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() != io::ErrorKind::InvalidData)
}
