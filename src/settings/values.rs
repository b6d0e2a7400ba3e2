//! The kinds of value that several config keys share.

use std::{borrow::Cow, fmt, marker::PhantomData, net::IpAddr, ops::Deref, str::FromStr, time::Duration};

use ipnet::IpNet;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{
    Deserialize, Deserializer,
    de::{self, IntoDeserializer, SeqAccess, Visitor},
};

use crate::support::time::parse_span;

/// Longer durations are cut to this, a hundred years, so that adding one to a time cannot overflow.
const LONGEST: Duration = Duration::from_hours(100 * 365 * 24);

/// A duration above zero, such as `"15s"`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span(pub Duration);

impl Span {
    pub fn or(span: Option<Self>, default: Duration) -> Duration {
        span.map_or(default, |span| span.0)
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_span(text)? {
            span if span < Duration::from_millis(1) => Err("must be at least 1ms".to_owned()),
            span => Ok(Self(span.min(LONGEST))),
        }
    }
}

/// A number of bytes, such as `"10MiB"`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size(pub usize);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = text.trim().parse::<bytesize::ByteSize>().ok().and_then(|size| usize::try_from(size.0).ok());
        bytes
            .filter(|bytes| *bytes > 0)
            .map(Self)
            .ok_or_else(|| "expected a size such as \"512KiB\" or \"10MiB\"".to_owned())
    }
}

/// How fast a sink may send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RateLimit {
    pub interval: Duration,
    /// How many requests may be sent back to back after an idle time.
    pub burst: u32,
}

impl RateLimit {
    pub const fn every(interval: Duration) -> Self {
        Self { interval, burst: 1 }
    }
}

impl FromStr for RateLimit {
    type Err = String;

    /// Reads `20/s`, `120/min` or `25/300s`.
    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let (count, per) = text.split_once('/')?;
            let per: Span = per.parse().or_else(|_| format!("1{}", per.trim()).parse()).ok()?;
            per.0.checked_div(count.trim().parse().ok()?).map(Self::every)
        };
        read().ok_or_else(|| "expected a rate such as \"20/s\", \"120/min\" or \"25/300s\"".to_owned())
    }
}

/// Implements `Deserialize` and `JsonSchema` for types that implement `FromStr`.
macro_rules! from_text {
    ($($type:ty: $name:literal, $json:tt, $about:literal;)+) => {$(
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Scalar::deserialize(deserializer)?.0.parse().map_err(de::Error::custom)
            }
        }

        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                $name.into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": $json, "description": $about })
            }
        }
    )+};
}

from_text! {
    Span: "Span", "string", "A duration such as 250ms, 15s, 5m, 2h or 7d.";
    Size: "Size", ["string", "integer"], "A size such as 512KiB or 10MiB, or a number of bytes.";
    RateLimit: "Pace", "string", "A rate such as 20/s, 120/min or 25/300s.";
}

/// A TOML string, number or boolean, converted to text.
struct Scalar(String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => Ok(Self(text)),
            toml::Value::Array(_) | toml::Value::Table(_) => Err(de::Error::custom("expected a single value")),
            other => Ok(Self(other.to_string())),
        }
    }
}

/// One value, or a list of at least one.
#[derive(Clone, Debug)]
pub(crate) struct Many<T>(Vec<T>);

impl<T> Deref for Many<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Many<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Reader<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Reader<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("text in quotes, or a list of such texts")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                T::deserialize(text.into_deserializer()).map(|only| vec![only])
            }

            fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
                let items = Vec::deserialize(de::value::SeqAccessDeserializer::new(list))?;
                if items.is_empty() {
                    Err(de::Error::custom("the list is empty; give it a value, or remove the key"))
                } else {
                    Ok(items)
                }
            }
        }

        deserializer.deserialize_any(Reader(PhantomData)).map(Self)
    }
}

impl<T: JsonSchema> JsonSchema for Many<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Many{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let one = generator.subschema_for::<T>();
        json_schema!({ "anyOf": [one, { "type": "array", "items": one, "minItems": 1 }] })
    }
}

/// Parses an IP address, or a range in CIDR form.
pub(crate) fn network(text: &str) -> Result<IpNet, String> {
    let single = || text.trim().parse::<IpAddr>().map(|address| address.to_canonical().into());
    text.trim()
        .parse()
        .or_else(|_| single())
        .map_err(|_| format!("`{text}` is not an address or a range such as 10.0.0.0/8"))
}
