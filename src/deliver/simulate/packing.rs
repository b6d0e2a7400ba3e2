//! How the ledger writes the store's types. Those leave out their empty fields, which postcard cannot read back.

/// For what few subjects have.
pub(super) mod as_json {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    pub fn serialize<T: Serialize, S: Serializer>(value: &Option<T>, out: S) -> Result<S::Ok, S::Error> {
        value.as_ref().map(serde_json::to_string).transpose().map_err(ser::Error::custom)?.serialize(out)
    }

    pub fn deserialize<'de, T: Deserialize<'de>, D: Deserializer<'de>>(from: D) -> Result<Option<T>, D::Error> {
        Option::deserialize(from)?.map(serde_json::from_str).transpose().map_err(de::Error::custom)
    }
}

/// For a sink's memory. It has no thread in a simulation, since only a service begins one, and a mention
/// decides nothing.
pub(super) mod as_tuple {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::store::progress::memory::SubjectMemory;

    pub fn serialize<S: Serializer>(memory: &Option<Box<SubjectMemory>>, out: S) -> Result<S::Ok, S::Error> {
        let fields = memory.as_deref().map(|memory| {
            let SubjectMemory { episode, windows, throttled, page, paged, muted, digested, thread: _, mentioned: _ } =
                memory;
            (episode, windows, throttled, page, paged, muted, digested)
        });
        fields.serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Box<SubjectMemory>>, D::Error> {
        Ok(Option::deserialize(from)?.map(|(episode, windows, throttled, page, paged, muted, digested)| {
            Box::new(SubjectMemory {
                episode,
                windows,
                throttled,
                page,
                paged,
                muted,
                digested,
                thread: None,
                mentioned: None,
            })
        }))
    }
}
