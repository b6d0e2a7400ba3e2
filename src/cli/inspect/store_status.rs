//! The store's part of `faultgate status`.

use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use serde::Serialize;

use crate::{
    cli::{
        ConfigFile,
        output::{Table, print_json},
    },
    ops::{Ops, store_status::StoreStatus},
    support::{text::counted, time::describe_span},
};

#[derive(Serialize)]
#[serde(tag = "role", rename_all = "lowercase")]
enum Line<'a> {
    Store(&'a StoreStatus),
}

/// Opens the store. If that fails, it still shows the spool, which matters most while the database is away.
pub(super) async fn open(file: &ConfigFile, json: bool) -> Result<Ops> {
    let opened = file.open().await;
    if opened.is_err()
        && let Ok(config) = file.load_without_secrets()
        && config.spool.is_some()
    {
        show(&StoreStatus::without_size(&config).await?, json)?;
    }
    opened
}

pub(super) fn show(store: &StoreStatus, json: bool) -> Result<()> {
    if json {
        return print_json(&Line::Store(store));
    }
    let size = |bytes: Option<u64>| bytes.map(|bytes| ByteSize(bytes).to_string()).unwrap_or_default();
    let spool = store.spool.as_ref().map(|spool| match spool.events {
        0 => "empty".to_owned(),
        events => format!(
            "{}, {} of {}, the oldest {}",
            counted(events, "event"),
            ByteSize(spool.size_bytes),
            ByteSize(spool.max_size_bytes),
            describe_span(Duration::from_secs(spool.age_seconds.max(1)))
        ),
    });
    let row = [store.name.clone(), size(store.size_bytes), size(store.max_size_bytes), spool.unwrap_or_default()];
    Table::new(["STORE", "SIZE", "MAX SIZE", "SPOOL"]).print([row])
}
