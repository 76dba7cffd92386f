//! TLS toward clients and toward servers. Files are PEM, and are read again on every reload.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Findings;
use crate::yaml::Path;

/// TLS on a listener.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListenerTls {
    /// The proxy's certificate, followed by any intermediate ones.
    pub cert: PathBuf,
    pub key: PathBuf,
    /// If set, clients must show a certificate that one of these authorities has signed.
    pub client_ca: Option<PathBuf>,
}

/// TLS toward servers, whose certificates are always verified.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ServerTls {
    /// The authorities to trust. The system's if left out.
    pub ca: Option<PathBuf>,
    /// The proxy's own certificate, for servers that ask for one.
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// The name that certificates must have. The host of each server's address if left out.
    pub server_name: Option<String>,
}

impl ServerTls {
    pub(crate) fn check(&self, path: &Path, findings: &mut Findings) {
        if self.cert.is_some() != self.key.is_some() {
            findings.error_at_key(path, "`cert` and `key` go together", "set both, or neither");
        }
    }
}
