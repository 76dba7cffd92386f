//! The texts that a column's value may have in a key.
//!
//! Only the application knows whether it writes `12.50` or `12.5`. A delete too many costs little,
//! so each usual spelling is deleted.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chrono::DateTime;
use num_bigint::{BigInt, Sign};
use serde_json::{Map, Number, Value};

use super::encoding::Encoding;
use crate::invalidation::reading::Obstacle;

/// PostgreSQL's declared precision and scale end at 1000 digits, which take 416 bytes.
const MAX_SCALE: u32 = 1000;
const MAX_DECIMAL_BYTES: usize = 512;

/// Without a schema, base64 of up to this many bytes is more likely a decimal than binary data.
const SHORT_BYTES: usize = 8;

/// Every decimal of up to this many digits comes through a 64-bit float unchanged.
const EXACT_DIGITS: usize = 15;

type Spellings = BTreeSet<Vec<u8>>;

/// A null has none.
pub(super) fn all(value: &Value, encoding: Encoding) -> Result<Spellings, Obstacle> {
    let spellings = match (value, encoding) {
        (Value::Null, _) => Some(Spellings::new()),
        (Value::Array(_), _) => None,
        (Value::Object(fields), _) => structure(fields),
        (Value::Bool(value), _) => Some(texts([value.to_string()])),
        (Value::Number(value), _) => Some(number(value, encoding)),
        (Value::String(text), Encoding::Decimal(scale)) => encoded_decimal(text, scale.into()),
        (Value::String(text), Encoding::Binary) => binary(text),
        (Value::String(text), Encoding::Unknown) if padded_length(text) > Some(SHORT_BYTES) => {
            binary(text)
        }
        (Value::String(text), _) => Some(texts([text.clone()])),
    };
    spellings.ok_or(Obstacle::NoText)
}

/// Why none of the value's spellings may be the right one.
pub(super) fn doubt(value: &Value, encoding: Encoding) -> Option<Obstacle> {
    match value {
        Value::String(text) if encoding == Encoding::Unknown => {
            (padded_length(text)? <= SHORT_BYTES).then_some(Obstacle::MaybeDecimal)
        }
        Value::Number(number) if number.is_f64() && encoding != Encoding::Text => {
            let digits = number.as_f64()?.abs().to_string().replace('.', "");
            (digits.trim_start_matches('0').len() > EXACT_DIGITS).then_some(Obstacle::Imprecise)
        }
        _ => None,
    }
}

/// How many bytes `text` holds, if it is base64 with padding. Without, any word might be base64.
fn padded_length(text: &str) -> Option<usize> {
    if !text.ends_with('=') {
        return None;
    }
    STANDARD.decode(text).ok().map(|bytes| bytes.len())
}

fn texts(texts: impl IntoIterator<Item = String>) -> Spellings {
    texts.into_iter().map(String::into_bytes).collect()
}

fn number(number: &Number, encoding: Encoding) -> Spellings {
    let written = number.to_string();
    let plain = match number.as_f64() {
        Some(float) if number.is_f64() => float.to_string(),
        _ => written.clone(),
    };
    let mut spellings = match (encoding, number.as_i64()) {
        (Encoding::Decimal(scale @ 1..), _) => {
            let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
            let width = scale.unsigned_abs().min(MAX_SCALE) as usize;
            texts([format!("{whole}.{fraction:0<width$}")])
        }
        // PostgreSQL's `infinity` has no date, and is left with its number.
        (Encoding::Date, Some(days)) => texts(date(days.saturating_mul(86_400))),
        (Encoding::Time(digits), Some(count)) => texts(times(count, digits)),
        (Encoding::Timestamp(digits), Some(count)) => timestamps(count, digits),
        _ => Spellings::new(),
    };
    spellings.extend(texts([written, plain]));
    spellings
}

fn trimmed(number: &str) -> &str {
    if number.contains('.') { number.trim_end_matches('0').trim_end_matches('.') } else { number }
}

fn with_and_without_zeros(number: String) -> Spellings {
    texts([trimmed(&number).to_owned(), number])
}

/// `text` is the base64 of the digits as one integer, in big-endian two's complement.
fn encoded_decimal(text: &str, scale: i64) -> Option<Spellings> {
    let bytes = STANDARD.decode(text).ok()?;
    let places = scale.unsigned_abs();
    if !(1..=MAX_DECIMAL_BYTES).contains(&bytes.len()) || places > MAX_SCALE.into() {
        return None;
    }
    let places = places as usize;
    let unscaled = BigInt::from_signed_bytes_be(&bytes);
    let mut digits = unscaled.magnitude().to_string();
    if scale > 0 {
        digits = format!("{digits:0>width$}", width = places + 1);
        digits.insert(digits.len() - places, '.');
    } else if unscaled.sign() != Sign::NoSign {
        digits += &"0".repeat(places);
    }
    let sign = if unscaled.sign() == Sign::Minus { "-" } else { "" };
    Some(with_and_without_zeros(format!("{sign}{digits}")))
}

fn binary(base64: &str) -> Option<Spellings> {
    let bytes = STANDARD.decode(base64).ok()?;
    let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let mut spellings = texts([base64.to_owned(), hex.to_uppercase(), hex.clone()]);
    if bytes.len() == 16 {
        let groups = [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]];
        spellings.insert(groups.join("-").into_bytes());
    }
    spellings.insert(bytes);
    Some(spellings)
}

fn date(seconds: i64) -> Option<String> {
    DateTime::from_timestamp(seconds, 0).map(|moment| moment.date_naive().to_string())
}

/// With all of the unit's digits after the point, and without the zeros at their end.
fn times(count: i64, digits: u32) -> [String; 2] {
    let sign = if count < 0 { "-" } else { "" };
    let seconds = count.unsigned_abs() / 10u64.pow(digits);
    let fraction = count.unsigned_abs() % 10u64.pow(digits);
    let clock = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    let full = format!("{sign}{clock}.{fraction:0width$}", width = digits as usize);
    [trimmed(&full).to_owned(), full]
}

fn timestamps(count: i64, digits: u32) -> Spellings {
    let per_second = 10i64.pow(digits);
    let mut spellings = Spellings::new();
    if let Some(date) = date(count.div_euclid(per_second)) {
        for time in times(count.rem_euclid(86_400 * per_second), digits) {
            let iso = format!("{date}T{time}");
            spellings.extend(texts([format!("{date} {time}"), format!("{iso}Z"), iso]));
        }
    }
    spellings
}

/// A decimal of variable scale, or a value in MongoDB's extended JSON.
fn structure(fields: &Map<String, Value>) -> Option<Spellings> {
    if let (Some(scale), Some(value)) = (fields.get("scale"), fields.get("value")) {
        return encoded_decimal(value.as_str()?, scale.as_i64()?);
    }
    if let Some(data) = fields.get("$binary") {
        return binary(data.as_str().or(data["base64"].as_str())?);
    }
    let (name, value) = fields.iter().next()?;
    match name.as_str() {
        "$oid" | "$uuid" | "$numberInt" | "$numberLong" => {
            Some(texts([value.as_str()?.to_owned()]))
        }
        "$numberDecimal" | "$numberDouble" => {
            let text = value.as_str()?.to_owned();
            let has_exponent = text.contains(['e', 'E']);
            Some(if has_exponent { texts([text]) } else { with_and_without_zeros(text) })
        }
        "$date" => {
            let milliseconds = match value {
                Value::String(text) => DateTime::parse_from_rfc3339(text).ok()?.timestamp_millis(),
                Value::Number(count) => count.as_i64()?,
                _ => value["$numberLong"].as_str()?.parse().ok()?,
            };
            Some(number(&milliseconds.into(), Encoding::Timestamp(3)))
        }
        _ => None,
    }
}
