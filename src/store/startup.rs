//! What a server does with its store before it takes deliveries.

use super::{
    Access, Result, Store, blocking,
    db::{schema, sqlite::Sqlite},
    progress::sinks,
};
use crate::config::{Config, StoreLocation};

impl Store {
    /// Gives each new sink of the config a cursor at the log's end. It writes only if there is a new sink, so that a
    /// server can start on a full disk.
    pub async fn register_sinks(&self, config: &Config) -> Result<()> {
        let known = self.read(sinks::all).await?;
        let find = |name: &String| known.iter().find(|sink| sink.name == *name);
        // A renamed sink has its cursor under its other name, until its worker takes that over.
        let names = Vec::from_iter(config.sinks.values().map(|sink| {
            let former = sink.renamed_from.as_ref().filter(|old| find(&sink.name).is_none() && find(old).is_some());
            former.unwrap_or(&sink.name).clone()
        }));
        if sinks::unregistered(&known, &names).is_empty() {
            return Ok(());
        }
        self.write(move |sql| sinks::register(sql, &names)).await
    }

    /// Checks that this version could serve from the store. Another server may be using it, so this takes no lock and
    /// migrates nothing.
    pub async fn check(location: &StoreLocation) -> Result<()> {
        if let StoreLocation::Sqlite(path) = location
            && !path.exists()
        {
            let path = path.clone();
            return blocking(move || Sqlite::open(&path, Access::Serve).map(drop)).await;
        }
        let store = Self::open(location, Access::Backup).await?;
        let known = store.0.database.migrations().len();
        store.read(move |sql| schema::check(sql, known)).await
    }
}
