//! `cacheway run`, and `cacheway` alone: serves a config until a signal says to stop.

use crate::control::{self, ConfigFile};
use crate::journal::WhenDamaged;
use crate::logging;

pub fn run(
    file: ConfigFile,
    when_damaged: WhenDamaged,
    log_options: &logging::Options,
) -> Result<(), String> {
    logging::start(log_options);
    control::run(file, when_damaged)
}
