//! What Kafka messages say: plain keys, Cacheway's own messages, and Debezium's change events.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use cacheway_routing::config::{Format, Source};
use serde::{Deserialize, Serialize};

use super::debezium::Debezium;
use super::reading::{Malformed, Reading, Unresolved};
use crate::journal::stored_key;
use crate::state::Mode;

/// Later versions may add fields, and raise `cacheway` only for what this one would misread.
#[derive(Deserialize, Serialize)]
struct Own {
    cacheway: u32,
    region: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    database: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
}

pub fn write(region: &str, database: u16, key: &[u8]) -> Vec<u8> {
    let text = str::from_utf8(key).ok().map(str::to_owned);
    let key_base64 = text.is_none().then(|| STANDARD.encode(key));
    let region = region.to_owned();
    let own = Own { cacheway: 1, region, database: Some(database), key: text, key_base64 };
    serde_json::to_vec(&own).unwrap_or_default()
}

/// The one field that every version has.
#[derive(Deserialize)]
struct Version {
    cacheway: u32,
}

/// Reads one source's messages.
pub struct Decoder<'a> {
    source: &'a Source,
    region: Option<&'a str>,
    debezium: Debezium<'a>,
}

impl<'a> Decoder<'a> {
    pub fn new(source: &'a Source, region: Option<&'a str>) -> Decoder<'a> {
        Decoder { source, region, debezium: Debezium::new(source) }
    }

    pub fn read(&mut self, key: Option<&[u8]>, value: Option<&[u8]>) -> Result<Reading, Malformed> {
        match (self.source.format, value) {
            (Format::Debezium, _) => self.debezium.read(key, value),
            (_, None) => Ok(Reading::of(Mode::Plain, Vec::new())),
            (Format::Keys, Some(value)) => self.plain_key(value),
            (Format::Cacheway, Some(value)) => self.own_message(value),
        }
    }

    fn plain_key(&self, value: &[u8]) -> Result<Reading, Malformed> {
        let key = value
            .strip_suffix(b"\n")
            .map_or(value, |line| line.strip_suffix(b"\r").unwrap_or(line));
        if key.is_empty() {
            return Err(Malformed::Empty);
        }
        Ok(Reading::of(Mode::Plain, vec![stored_key(self.source.database, key)]))
    }

    fn own_message(&self, value: &[u8]) -> Result<Reading, Malformed> {
        let own = match serde_json::from_slice::<Own>(value) {
            Ok(own) if own.cacheway == 1 => own,
            _ if serde_json::from_slice::<Version>(value)?.cacheway > 1 => {
                let unresolved = vec![Unresolved::LaterVersion];
                return Ok(Reading { unresolved, ..Reading::of(Mode::Plain, Vec::new()) });
            }
            Ok(_) => return Err(Malformed::NoKey),
            Err(error) => return Err(error.into()),
        };
        let key = own.key.map(String::into_bytes).or_else(|| STANDARD.decode(own.key_base64?).ok());
        let database = own.database.unwrap_or(self.source.database);
        let mode = if self.region == Some(&own.region) { Mode::LocalOnly } else { Mode::Relayed };
        Ok(Reading::of(mode, vec![stored_key(database, &key.ok_or(Malformed::NoKey)?)]))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_later_version_is_a_change_that_is_not_applied() {
        let source =
            json!({"kafka": {"brokers": "k:1", "topic": "t"}, "route": "r", "format": "cacheway"});
        let source = serde_json::from_value(source).unwrap();
        let mut decoder = Decoder::new(&source, None);
        let later = decoder.read(None, Some(br#"{"cacheway":2,"keys":["a"]}"#)).unwrap();
        assert_eq!(later.unresolved, [Unresolved::LaterVersion]);
        assert!(decoder.read(None, Some(br#"{"cacheway":1,"keys":["a"]}"#)).is_err());
    }
}
