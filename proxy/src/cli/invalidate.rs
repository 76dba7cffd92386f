//! `cacheway invalidate`: a client of a running proxy's `POST /invalidate`.

use std::num::NonZeroU32;

use super::admin_client::{AdminClient, Step, TOKEN_HELP};
use crate::admin::{Order, Progress};

#[derive(clap::Args)]
#[command(after_help = TOKEN_HELP)]
pub struct Arguments {
    /// The keys to remove
    #[arg(required_unless_present = "prefix", conflicts_with = "prefix")]
    keys: Vec<String>,
    /// Remove every key that starts with this
    #[arg(long)]
    prefix: Option<String>,
    #[command(flatten)]
    admin: AdminClient,
    /// Go through this listener's routes only, and not through every listener's
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// The Redis database
    #[arg(long, value_name = "N", default_value_t = 0)]
    database: u16,
    /// The most keys of a prefix to remove in a second [default: 10000]
    #[arg(long, value_name = "N", conflicts_with = "keys")]
    per_second: Option<NonZeroU32>,
}

impl Arguments {
    /// Shows progress on standard error, and returns the last line.
    pub fn run(self) -> Result<String, String> {
        let Arguments { keys, prefix, admin, listener, database, per_second } = self;
        let order = Order { keys, prefix, listener, database, per_second };
        let body = serde_json::to_vec(&order).map_err(|error| error.to_string())?;
        admin
            .post("/invalidate", body, describe)
            .map_err(|error| format!("can't invalidate through {}: {error}", admin.address))
    }
}

fn describe(progress: Progress) -> Step {
    match progress {
        Progress { error: Some(error), removed, .. } => {
            Step::Failed(format!("after {}: {error}", in_keys(removed)))
        }
        Progress { done: true, removed, .. } => {
            Step::Done(format!("invalidated {}\n", in_keys(removed)))
        }
        Progress { removed, .. } => Step::Progress(format!("{removed} so far")),
    }
}

fn in_keys(count: u64) -> String {
    if count == 1 { "1 key".to_owned() } else { format!("{count} keys") }
}
