//! The timestamp type of events and the store, and parsing and printing of durations.

use std::{borrow::Cow, fmt, ops::Add, str::FromStr, time::Duration};

use jiff::{Timestamp, civil::DateTime, tz::Offset};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The last millisecond that prints with a four-digit year and that `jiff` can hold.
const LATEST: i64 = 253_402_207_200_000;

/// An instant to the millisecond, written in UTC as `2019-08-19T21:06:17.677Z`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    /// The current time.
    pub fn now() -> Self {
        Self::from_millis(Timestamp::now().as_millisecond())
    }

    /// The instant this many milliseconds after 1970 began, held within the years 1970 to 9999.
    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(0, LATEST))
    }

    /// Milliseconds since 1970 began.
    pub fn millis(self) -> i64 {
        self.0
    }

    pub(crate) fn seconds(self) -> i64 {
        self.0 / 1000
    }

    /// Reads Unix seconds, or milliseconds where the number is too large to be seconds.
    pub(crate) fn from_unix(number: f64) -> Option<Self> {
        let micros_per_unit = if number >= 1e11 { 1e3 } else { 1e6 };
        // Rounding first keeps `.677`, which a float holds as `.67699…`, from losing a millisecond.
        Self::from_micros((number * micros_per_unit).round() as i64)
    }

    fn from_micros(micros: i64) -> Option<Self> {
        (1..=LATEST).contains(&(micros / 1000)).then_some(Self(micros / 1000))
    }

    /// How long after `earlier` this is; zero if it is not after.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis((self.0 - earlier.0).max(0).unsigned_abs())
    }

    pub(crate) fn minus(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_sub(millis_of(span)))
    }
}

fn millis_of(span: Duration) -> i64 {
    i64::try_from(span.as_millis()).unwrap_or(i64::MAX)
}

impl Time {
    /// The [format](Time::format) for people, as in `25 Dec 2026, 06:00 UTC`.
    pub(crate) const READABLE: &str = "%-d %b %Y, %H:%M UTC";

    /// The time in UTC by a `strftime` format, or `None` if the format is invalid.
    pub(crate) fn format(self, format: &str) -> Option<String> {
        jiff::fmt::strtime::format(format, Timestamp::from_millisecond(self.0).ok()?).ok()
    }

    pub(crate) fn readable(self) -> String {
        self.format(Self::READABLE).unwrap_or_default()
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_add(millis_of(span)))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", Timestamp::from_millisecond(self.0).unwrap_or(Timestamp::MAX))
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Text that is not a time.
#[derive(Debug)]
#[non_exhaustive]
pub struct InvalidTime;

impl std::fmt::Display for InvalidTime {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("expected a time such as 2026-03-14T09:26:53Z")
    }
}

impl std::error::Error for InvalidTime {}

impl FromStr for Time {
    type Err = InvalidTime;

    /// Reads RFC 3339. Without an offset, the time is taken as UTC.
    fn from_str(text: &str) -> Result<Self, InvalidTime> {
        let text = text.trim().trim_end_matches(" UTC");
        let instant: Timestamp = text
            .parse()
            .or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?))
            .or_else(|_| Timestamp::strptime("%Y-%m-%d %H:%M:%S %z", text))
            .map_err(|_| InvalidTime)?;
        let micros = i64::try_from((instant.as_nanosecond() + 500) / 1000).map_err(|_| InvalidTime)?;
        if micros == 0 { Ok(Self(0)) } else { Self::from_micros(micros).ok_or(InvalidTime) }
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl schemars::JsonSchema for Time {
    fn schema_name() -> Cow<'static, str> {
        "Time".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({ "type": "string", "format": "date-time", "description": "UTC, with milliseconds." })
    }
}

/// Reads a span such as `250ms`, `15s`, `1h30m` or `7d`.
pub(crate) fn parse_span(text: &str) -> Result<Duration, String> {
    let hint = || "expected a duration with its unit, such as \"250ms\", \"15s\", \"5m\", \"2h\" or \"7d\"".to_owned();
    let span: jiff::Span = text.trim().parse().map_err(|_| hint())?;
    let signed = span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).map_err(|_| hint())?;
    Duration::try_from(signed).map_err(|_| hint())
}

/// Reads a time, or a span that counts back from now.
pub(crate) fn parse_moment(text: &str) -> Result<Time, String> {
    parse_span(text)
        .map(|span| Time::now().minus(span))
        .or_else(|_| text.parse())
        .map_err(|_| "expected an age such as 15m, 2h or 7d, or a time such as 2026-03-14T09:26:53Z".to_owned())
}

/// A span in its two largest units, for people: `3d 4h`, `90ms`.
pub(crate) fn describe_span(span: Duration) -> String {
    let seconds = span.as_secs();
    if seconds == 0 {
        return format!("{}ms", span.as_millis());
    }
    [(seconds / 86_400, 'd'), (seconds / 3600 % 24, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')]
        .into_iter()
        .skip_while(|(count, _)| *count == 0)
        .take(2)
        .filter(|(count, _)| *count > 0)
        .map(|(count, unit)| format!("{count}{unit}"))
        .collect::<Vec<_>>()
        .join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_round_to_microseconds_and_then_cut() {
        let shown = |text: &str| text.parse::<Time>().unwrap().to_string();
        assert_eq!(shown("2026-03-14T01:26:53.5899996-08:00"), "2026-03-14T09:26:53.590Z");
        assert_eq!(shown("2026-03-14 09:26:53.589999"), "2026-03-14T09:26:53.589Z");
        assert_eq!(shown("2026-03-14 10:26:53 +0100"), "2026-03-14T09:26:53.000Z");
        assert_eq!(Time::from_unix(1_773_480_413.677).unwrap().to_string(), "2026-03-14T09:26:53.677Z");
        assert_eq!(Time::from_unix(1_773_480_413_677.0), Time::from_unix(1_773_480_413.677));
        assert_eq!([0.0, -5.0, f64::NAN, 1e300].map(Time::from_unix), [None; 4]);
    }

    #[test]
    fn the_extremes_print_and_read_back() {
        for time in [Time::from_millis(i64::MIN), Time::now() + Duration::MAX] {
            assert_eq!(time.to_string().parse::<Time>().unwrap(), time);
        }
    }

    #[test]
    fn spans_need_a_unit() {
        assert_eq!(parse_span("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(describe_span(parse_span("7d 4h 1m").unwrap()), "7d 4h");
        assert!(parse_span("15").is_err() && parse_span("-1s").is_err());
    }
}
