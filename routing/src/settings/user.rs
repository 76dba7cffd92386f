//! Who may use a listener, and for what.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Secret;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub password: Secret,
    /// The user's keys and channels must start with one of these. Any key if left out.
    pub prefixes: Option<Vec<String>>,
    #[serde(default)]
    pub read_only: bool,
}

impl User {
    pub fn may_use(&self, key: &[u8]) -> bool {
        let Some(prefixes) = &self.prefixes else { return true };
        prefixes.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
    }
}
