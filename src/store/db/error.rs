//! Failures of the store, sorted by what can be done about them.

pub(crate) type Result<T> = std::result::Result<T, StoreError>;

/// A failure of the store, in words for the operator.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct StoreError {
    message: String,
    cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    Refused,
    Unreachable,
    Damaged,
    Full,
    MissingKey,
}

impl StoreError {
    /// The database refused a statement.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), cause: Cause::Refused }
    }

    /// The database could not be reached. A commit that fails in this way may still have taken effect.
    pub fn unreachable(message: impl Into<String>) -> Self {
        Self { message: message.into(), cause: Cause::Unreachable }
    }

    /// A page of the database is damaged. Trying again will not help, but other rows may still be readable.
    pub fn damaged(message: impl Into<String>) -> Self {
        Self { message: message.into(), cause: Cause::Damaged }
    }

    /// The store has reached `store.max_size`, and nothing can be removed.
    pub fn full() -> Self {
        let message = "the store has reached store.max_size, and sinks are still owed all of its events; see which in \
            `faultgate status`, and repair that sink, discard its dead letters, raise the limit or set store.when_full";
        Self { message: message.to_owned(), cause: Cause::Full }
    }

    /// A body is encrypted, and none of the config's keys fits.
    pub fn missing_key() -> Self {
        let message = "the body is encrypted with a key that store.encryption_key lacks; add that key to its list";
        Self { message: message.to_owned(), cause: Cause::MissingKey }
    }

    pub fn is_unreachable(&self) -> bool {
        self.cause == Cause::Unreachable
    }

    pub fn is_damaged(&self) -> bool {
        self.cause == Cause::Damaged
    }

    pub fn is_full(&self) -> bool {
        self.cause == Cause::Full
    }

    pub fn is_missing_key(&self) -> bool {
        self.cause == Cause::MissingKey
    }

    pub fn reworded(self, reword: impl FnOnce(&str) -> String) -> Self {
        Self { message: reword(&self.message), ..self }
    }
}

/// Gives `None` in place of an error that comes from a damaged page.
pub(crate) fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is_damaged() => Ok(None),
        other => other.map(Some),
    }
}

/// Gives `None` in place of the error that a body's key is missing.
pub(crate) fn unless_key_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is_missing_key() => Ok(None),
        other => other.map(Some),
    }
}
