//! Durations as people write them. Use the module as `#[serde(with = "fatih_text::duration")]`.

use std::{fmt, time::Duration};

use serde::{Deserializer, Serializer, de};

use crate::printable;

const SECOND: u128 = 1_000_000_000;

/// Each unit's nanoseconds and spellings, largest first.
const UNITS: [(u128, &[&str]); 7] = [
    (86_400 * SECOND, &["d", "day", "days"]),
    (3_600 * SECOND, &["h", "hr", "hour", "hours"]),
    (60 * SECOND, &["m", "min", "mins", "minute", "minutes"]),
    (SECOND, &["s", "sec", "secs", "second", "seconds"]),
    (1_000_000, &["ms"]),
    (1_000, &["us", "µs", "μs"]),
    (1, &["ns"]),
];

/// Text that is not a duration.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "`{}` is not a duration; write a number with a unit, such as 250ms, 1.5s, 10m, 2h or 7d",
    printable(.0)
)]
pub struct DurationError(String);

/// Parses `250ms`, `1.5 s`, `10m` or `1h30m`. The result is under 585 years, so it is safe to add
/// to a clock.
pub fn parse_duration(text: &str) -> Result<Duration, DurationError> {
    nanoseconds(text.trim().to_lowercase().as_str())
        .map(Duration::from_nanos)
        .ok_or_else(|| DurationError(text.to_owned()))
}

fn nanoseconds(mut text: &str) -> Option<u64> {
    let mut total = 0u128;
    loop {
        let (number, rest) = text.split_at(text.find(char::is_alphabetic)?);
        let (unit, rest) =
            rest.split_at(rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len()));
        let (size, _) = UNITS.iter().find(|(_, spellings)| spellings.contains(&unit))?;
        let (whole, fraction) = number.trim().split_once('.').unwrap_or((number.trim(), ""));
        let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
        let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        total = total.checked_add(u128::from(digits) * size / scale)?;
        if rest.is_empty() {
            return total.try_into().ok();
        }
        text = rest;
    }
}

/// Writes a duration in the largest unit that keeps it exact.
pub fn format(duration: Duration) -> String {
    let nanos = duration.as_nanos();
    match UNITS.iter().find(|&&(size, _)| nanos >= size && nanos.is_multiple_of(size)) {
        Some((size, spellings)) => format!("{}{}", nanos / size, spellings[0]),
        None => "0s".to_owned(),
    }
}

/// Serialises a duration as [`format()`] writes it.
pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&format(*duration))
}

/// Deserialises a `Duration`, or an `Option<Duration>`, from a string.
pub fn deserialize<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: From<Duration>,
{
    struct Text;
    impl de::Visitor<'_> for Text {
        type Value = Duration;

        fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("a duration in quotes with a unit, such as \"1s\" or \"250ms\"")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Duration, E> {
            parse_duration(text).map_err(E::custom)
        }
    }
    deserializer.deserialize_str(Text).map(T::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_parse_and_survive_formatting() {
        for (text, millis) in [
            ("250ms", 250),
            (" 1.5 S", 1_500),
            ("10m", 600_000),
            ("1h 30min", 5_400_000),
            ("0s", 0),
        ] {
            let duration = Duration::from_millis(millis);
            assert_eq!(parse_duration(text), Ok(duration));
            assert_eq!(parse_duration(&format(duration)), Ok(duration));
        }
    }

    #[test]
    fn unclear_or_huge_durations_are_refused() {
        for text in ["", "5", "s", "-1s", "1,5s", "1s5", "1.2.3s", "1 month", "999999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
