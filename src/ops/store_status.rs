//! How large the store is, and what this node's spool holds. Both can be asked for while the database is away.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;
use tokio::time::timeout;

use super::{Ops, Result};
use crate::{config::Config, store::spool::Spool, support::time::Time};

/// How long the database has to report its size.
const SIZE_TIMEOUT: Duration = Duration::from_secs(2);

/// The store, as one node sees it.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct StoreStatus {
    /// Its URL, without the user and the password.
    pub name: String,
    /// Its size on disk. It is absent while the database cannot be reached.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size_bytes: Option<u64>,
    /// `store.max_size`, if that is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_size_bytes: Option<u64>,
    /// This node's spool, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spool: Option<SpoolStatus>,
}

/// The deliveries that a node has taken while PostgreSQL was away, and has not moved there yet.
#[derive(Debug, Default, Serialize, JsonSchema)]
pub(crate) struct SpoolStatus {
    /// How many there are.
    pub events: u64,
    /// Their size, compressed.
    pub size_bytes: u64,
    /// `store.spool_max_size`.
    pub max_size_bytes: u64,
    /// How long the oldest has waited.
    pub age_seconds: u64,
}

impl StoreStatus {
    /// All that is known without the database.
    pub async fn without_size(config: &Config) -> Result<Self> {
        let spool = SpoolStatus::read(config).await?;
        Ok(Self { name: config.store.to_string(), size_bytes: None, max_size_bytes: config.max_size, spool })
    }
}

impl SpoolStatus {
    pub async fn read(config: &Config) -> Result<Option<Self>> {
        let Some(spool) = &config.spool else { return Ok(None) };
        let contents = Spool::inspect(spool.path.clone()).await?;
        Ok(Some(Self {
            events: contents.events,
            size_bytes: contents.bytes,
            max_size_bytes: spool.max_size,
            age_seconds: contents.oldest.map_or(0, |oldest| Time::now().since(oldest).as_secs()),
        }))
    }
}

impl Ops {
    pub async fn store_status(&self) -> Result<StoreStatus> {
        let size = timeout(SIZE_TIMEOUT, self.store.read(|sql| sql.size())).await;
        Ok(StoreStatus {
            size_bytes: size.ok().and_then(|size| size.ok()),
            ..StoreStatus::without_size(&self.config).await?
        })
    }
}
