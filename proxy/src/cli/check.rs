//! `cacheway check`: loads a config and its certificates as `run` would, and serves nothing.

use std::io::Write;

use crate::control::{ConfigFile, survey};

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

/// Prints what each server is and lacks, and fails if anything wouldn't work.
pub fn connect(file: &ConfigFile) -> Result<(), String> {
    let survey = survey::run(file)?;
    let mut stdout = std::io::stdout();
    for line in &survey.lines {
        let _ = writeln!(stdout, "{line}");
    }
    match survey.faults {
        0 => Ok(()),
        1 => Err(format!("{}: the servers have 1 error", file.path().display())),
        count => Err(format!("{}: the servers have {count} errors", file.path().display())),
    }
}
