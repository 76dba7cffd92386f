//! Text that must never show in logs, errors or the admin port.

use std::borrow::Cow;
use std::fmt;
use std::io::Read;
use std::path::PathBuf;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::forms::text_or_map;

const MAX_BYTES: u64 = 16 * 1024;

/// Written as text, usually `${VAR}`, or as `{file: PATH}`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret(String);

impl Secret {
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// Compares in constant time. Digests are compared, so the length doesn't show either.
    pub fn matches(&self, given: &[u8]) -> bool {
        Sha256::digest(&self.0).ct_eq(&Sha256::digest(given)).into()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct InFile {
    file: PathBuf,
}

impl InFile {
    fn read(self) -> Result<String, String> {
        let mut text = String::new();
        let read = std::fs::File::open(&self.file)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_string(&mut text));
        match read {
            Err(error) => Err(format!("can't read the secret in {}: {error}", self.file.display())),
            Ok(length) if length as u64 > MAX_BYTES => {
                Err(format!("a secret takes at most {MAX_BYTES} bytes"))
            }
            Ok(_) => Ok(text.trim_end_matches(['\r', '\n']).to_owned()),
        }
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Secret, D::Error> {
        let expected = "a secret, such as `${PASSWORD}` or `{file: /run/secrets/password}`";
        match text_or_map(deserializer, expected, |text| Ok(Ok(text.to_owned())), InFile::read)? {
            Ok(text) if text.is_empty() => Err(Error::custom("the secret is empty")),
            secret => secret.map(Secret).map_err(Error::custom),
        }
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str("<hidden>")
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("<hidden>")
    }
}

impl JsonSchema for Secret {
    fn schema_name() -> Cow<'static, str> {
        "Secret".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let in_file = json_schema!({"type": "object", "properties": {"file": {"type": "string"}}, "required": ["file"]});
        json_schema!({"anyOf": [{"type": "string"}, in_file]})
    }
}
