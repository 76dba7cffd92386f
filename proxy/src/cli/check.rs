//! `cacheway check`: loads a config and its certificates as `run` would, and serves nothing.

use std::io::Write;

use crate::control::ConfigFile;

/// Warnings go to standard error.
pub fn run(file: &ConfigFile) -> Result<String, String> {
    let loaded = file.read_and_load()?;
    file.load_tls(&loaded.config)?;
    let mut warnings = file.warnings(&loaded);
    warnings.extend(file.state_dir_warning(&loaded.config));
    for warning in warnings {
        let _ = writeln!(std::io::stderr(), "{warning}");
    }
    Ok(format!("{}: ok\n", file.path().display()))
}
