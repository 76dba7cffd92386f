//! Lengths of time and amounts of memory, as people write them.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer};

use super::problem::quoted;

/// Ten years, which can be added to any clock reading without overflow.
const MAX_SPAN: Duration = Duration::from_secs(315_576_000);
/// Sizes are parsed as floats, which are exact up to here.
const MAX_SIZE: u64 = bytesize::PIB;

const A_SPAN: &str = "a duration, such as `500ms`, `10s` or `1h 30m`";
const A_SIZE: &str = "a size, such as `250B`, `1 KB` or `64MiB`";

/// A duration with its unit, of at most ten years.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

/// A number of bytes, of at most 1 PiB. `KB` is 1,000 and `KiB` is 1,024.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub usize);

impl Span {
    /// For defaults, which serde takes from functions.
    pub(crate) const fn milliseconds<const N: u64>() -> Span {
        Span(Duration::from_millis(N))
    }
}

pub(crate) fn parse_span(text: &str) -> Result<Span, String> {
    let text = text.trim();
    if text.starts_with(|first: char| first.is_ascii_digit()) && text.parse::<f64>().is_ok() {
        let [bare, millis, seconds] = ["", "ms", "s"].map(|unit| quoted(&format!("{text}{unit}")));
        return Err(format!("the duration {bare} needs a unit: write {millis} or {seconds}"));
    }
    // humantime can panic when the parts add up to 2^64 seconds, which these bounds rule out.
    let mut numbers = text.split(|it: char| !it.is_ascii_digit());
    if text.len() > 64 || numbers.any(|digits| digits.len() > 11) {
        return Err("a duration takes at most 64 characters, and numbers of 11 digits".to_owned());
    }
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= MAX_SPAN => Ok(Span(duration)),
        Ok(_) => Err(format!("{} is longer than the limit of ten years", quoted(text))),
        Err(_) => Err(format!("expected {A_SPAN}, found {}", quoted(text))),
    }
}

fn parse_size(text: &str) -> Result<Size, String> {
    let text = text.trim();
    let ByteSize(bytes) =
        text.parse().map_err(|_| format!("expected {A_SIZE}, found {}", quoted(text)))?;
    let limit = MAX_SIZE.min(usize::MAX as u64);
    if bytes > limit {
        return Err(format!("{} is more than the limit of {}", quoted(text), Size(limit as usize)));
    }
    Ok(Size(bytes as usize))
}

impl fmt::Display for Span {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.0).fmt(formatter)
    }
}

/// In the largest unit that divides it, so that it reads back as the same size.
impl fmt::Display for Size {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        use bytesize::{GB, GIB, KB, KIB, MB, MIB, PIB, TB, TIB};
        let binary = [(PIB, "PiB"), (TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")];
        let decimal = [(TB, "TB"), (GB, "GB"), (MB, "MB"), (KB, "KB")];
        let bytes = self.0 as u64;
        let divides = |&(unit, _): &(u64, &str)| bytes > 0 && bytes.is_multiple_of(unit);
        let (unit, name) =
            binary.into_iter().chain(decimal).filter(divides).max().unwrap_or((1, "B"));
        write!(formatter, "{}{name}", bytes / unit)
    }
}

/// Takes numbers as well as text, for formats that tell them apart.
struct Quantity<T> {
    expected: &'static str,
    parse: fn(&str) -> Result<T, String>,
}

impl<T> Visitor<'_> for Quantity<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.expected)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text).map_err(E::custom)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Span, D::Error> {
        deserializer.deserialize_any(Quantity { expected: A_SPAN, parse: parse_span })
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Size, D::Error> {
        deserializer.deserialize_any(Quantity { expected: A_SIZE, parse: parse_size })
    }
}

/// Implements `Serialize` and `JsonSchema` for a type that has `Display`.
macro_rules! shown_as_text {
    ($type:ty, $schema:tt) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
pub(crate) use shown_as_text;

shown_as_text!(Span, {"description": A_SPAN, "type": "string"});
shown_as_text!(Size, {"description": A_SIZE, "type": ["string", "integer"], "minimum": 0});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_read_back_as_shown() {
        for (text, millis, shown) in [
            ("500ms", 500, "500ms"),
            ("0s", 0, "0s"),
            ("1.5s", 1500, "1s 500ms"),
            ("90 min", 5_400_000, "1h 30m"),
            ("10years", 315_576_000_000, "10years"),
        ] {
            let span = Span(Duration::from_millis(millis));
            assert_eq!([text, shown].map(parse_span), [Ok(span), Ok(span)]);
            assert_eq!(span.to_string(), shown);
        }
    }

    #[test]
    fn sizes_read_back_as_shown() {
        for (text, bytes, shown) in [
            ("64MiB", 64 << 20, "64MiB"),
            ("1 KB", 1000, "1KB"),
            ("64mb", 64_000_000, "64MB"),
            ("1.5 GiB", 3 << 29, "1536MiB"),
            ("250B", 250, "250B"),
            ("1025", 1025, "1025B"),
            ("0", 0, "0B"),
        ] {
            assert_eq!([text, shown].map(parse_size), [Ok(Size(bytes)), Ok(Size(bytes))]);
            assert_eq!(Size(bytes).to_string(), shown);
        }
    }

    #[test]
    fn refuses() {
        for (error, words) in [
            (parse_span("500").err(), "write `500ms` or `500s`"),
            (parse_span("0").err(), "needs a unit"),
            (parse_span("11years").err(), "ten years"),
            (parse_span("18446744073709551615s 1000ms").err(), "11 digits"),
            (parse_span("307445734561825860m 15s 1000ms").err(), "11 digits"),
            (parse_span("-1s").err(), "expected a duration"),
            (parse_span("").err(), "expected a duration"),
            (parse_size("-1").err(), "expected a size"),
            (parse_size("12 parsecs").err(), "expected a size"),
            (parse_size("99999999999999999999 GB").err(), "more than the limit"),
        ] {
            assert!(error.as_ref().is_some_and(|it| it.contains(words)), "{error:?}: {words}");
        }
    }
}
