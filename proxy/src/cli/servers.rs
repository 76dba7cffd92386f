//! `cacheway drain`, `undrain` and `forget`: clients of the admin routes with those names.

use serde::de::DeserializeOwned;

use super::admin_client::{AdminClient, Step, TOKEN_HELP};
use crate::admin::{Forgotten, ServerReport};

#[derive(clap::Args)]
#[command(after_help = TOKEN_HELP)]
pub struct Arguments {
    /// The server's address or `name`, or its backlog's name in /status
    server: String,
    #[command(flatten)]
    admin: AdminClient,
}

impl Arguments {
    pub fn drain(self) -> Result<String, String> {
        self.call("drain", |report: ServerReport| {
            let progress = format!("waiting for {}", count(report.in_flight as usize, "request"));
            let output = format!("drained {}, which has nothing in flight\n", report.server);
            step(report, progress, output)
        })
    }

    pub fn undrain(self) -> Result<String, String> {
        self.call("undrain", |report: ServerReport| {
            let progress =
                format!("{}, and owed {}", report.state, count(report.pending, "delete"));
            let output = format!("undrained {}, which is {}\n", report.server, report.state);
            step(report, progress, output)
        })
    }

    pub fn forget(self) -> Result<String, String> {
        self.call("forget", |Forgotten { server, dropped, needed_flush }| {
            let owed = if needed_flush { "a flush".to_owned() } else { count(dropped, "delete") };
            Step::Done(format!(
                "forgot {server}, which was owed {owed}; flush it before it returns\n"
            ))
        })
    }

    fn call<Line: DeserializeOwned>(
        &self,
        action: &str,
        describe: impl FnMut(Line) -> Step,
    ) -> Result<String, String> {
        let Arguments { server, admin } = self;
        let encoded: String = form_urlencoded::byte_serialize(server.as_bytes()).collect();
        admin
            .post(&format!("/{action}?server={encoded}"), Vec::new(), describe)
            .map_err(|error| format!("can't {action} {server} through {}: {error}", admin.address))
    }
}

fn step(report: ServerReport, progress: String, output: String) -> Step {
    for warning in &report.warnings {
        eprintln!("warning: {warning}");
    }
    match report.error {
        Some(error) => Step::Failed(error),
        None if report.done => Step::Done(output),
        None => Step::Progress(progress),
    }
}

fn count(number: usize, thing: &str) -> String {
    if number == 1 { format!("1 {thing}") } else { format!("{number} {thing}s") }
}
