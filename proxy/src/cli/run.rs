//! `cacheway run`, and `cacheway` alone: serves a config until a signal says to stop.

use crate::control::{self, ConfigFile};
use crate::logging;

pub fn run(file: ConfigFile, log_options: &logging::Options) -> Result<(), String> {
    logging::start(log_options);
    control::run(file)
}
