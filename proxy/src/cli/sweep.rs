//! `cacheway sweep`: a client of a running proxy's `POST /sweep`.

use std::num::NonZeroU32;

use super::admin_client::{AdminClient, Step, TOKEN_HELP};
use crate::state::{SweepReport, SweepStage};

#[derive(clap::Args)]
#[command(after_help = TOKEN_HELP)]
pub struct Arguments {
    /// The pool. Every key on its servers that the config doesn't put there is lost, whoever stored it
    pool: String,
    #[command(flatten)]
    admin: AdminClient,
    /// The most keys to move or remove in a second [default: the pool's handoff.sweep_per_second]
    #[arg(long, value_name = "N")]
    per_second: Option<NonZeroU32>,
    /// Stop the pool's sweep, which otherwise goes on even without this command
    #[arg(long, conflicts_with = "per_second")]
    stop: bool,
}

impl Arguments {
    /// Shows progress on standard error, and returns the last lines.
    pub fn run(self) -> Result<String, String> {
        let Arguments { pool, admin, per_second, stop } = self;
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("pool", &pool).append_pair("stop", &stop.to_string());
        query.extend_pairs(per_second.map(|rate| ("per_second", rate.to_string())));
        admin
            .post(&format!("/sweep?{}", query.finish()), Vec::new(), |report| {
                describe(report, stop)
            })
            .map_err(|error| format!("can't sweep {pool} through {}: {error}", admin.address))
    }
}

fn describe(report: SweepReport, is_stop_wanted: bool) -> Step {
    let SweepReport { servers_done, servers_left, kept, moved, removed, .. } = report;
    let servers = format!("{servers_done} of {} servers", servers_done + servers_left);
    let counts = format!("{servers}: {kept} keys kept, {moved} moved, {removed} removed");
    match report.state {
        SweepStage::Waiting => {
            Step::Progress("waiting for a change of servers, or for other sweeps".into())
        }
        SweepStage::Sweeping => Step::Progress(counts),
        SweepStage::Stuck => {
            let errors = report.errors.iter().map(|(server, why)| format!("\n  {server}: {why}"));
            Step::Failed(format!(
                "swept {counts}. The proxy keeps trying the others:{}",
                String::from_iter(errors)
            ))
        }
        SweepStage::Stopped if is_stop_wanted => Step::Done(format!("stopped after {counts}\n")),
        SweepStage::Stopped => Step::Failed(format!("it was stopped after {counts}")),
        SweepStage::Done if report.unclean.is_empty() => Step::Done(format!("swept {counts}\n")),
        SweepStage::Done => Step::Done(format!(
            "swept {counts}\nthese may still hold old values, which a sweep can't tell from current ones: {}\n",
            Vec::from_iter(report.unclean).join(", ")
        )),
    }
}
