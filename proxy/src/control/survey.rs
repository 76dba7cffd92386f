//! Asking every server of a config what it is, and whether it has what the routes need.

use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::{Adapted, Cause, Dialect, Failure, Profile, Request, Status};
use cacheway_routing::tree::{Endpoint, Lasting, Location, Requirement, Tree};
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::prepare::{Surroundings, prepare};
use super::{ConfigFile, until};
use crate::backend::shared::{Backend, ControlConnection, Node, open_known};
use crate::backend::supervise::supervise;
use crate::journal::Journal;
use crate::net::Dialer;
use crate::threads;

/// How many backends are asked at a time.
const AT_ONCE: usize = 64;

/// The least time that finding a Cluster's or Sentinel's nodes is given.
const DISCOVERY_TIME: Duration = Duration::from_secs(3);

/// What was found out, for an operator to read.
#[derive(Default)]
pub struct Survey {
    pub lines: Vec<String>,
    /// How many of the lines are about something that won't work.
    pub faults: usize,
}

impl Survey {
    fn fault(&mut self, line: String) {
        self.lines.push(line);
        self.faults += 1;
    }
}

/// It leaves the journal alone, and stores nothing. An error is a message for the operator.
pub fn run(file: &ConfigFile) -> Result<Survey, String> {
    let runtime = threads::runtime().map_err(|error| format!("can't start: {error}"))?;
    let survey = runtime.block_on(survey(file));
    runtime.shutdown_background();
    survey
}

async fn survey(file: &ConfigFile) -> Result<Survey, String> {
    let lasting = Arc::new(Lasting::default());
    let dialer = Arc::new(Dialer::default());
    let prepared =
        prepare(file, &file.read()?, &lasting, &dialer, &Surroundings::default()).await?;
    let (loaded, _) = prepared.install(&dialer, None);
    let journal = Journal::without_file(&Default::default())
        .map_err(|error| format!("can't start: {error}"))?;
    let tree = &loaded.tree;

    let mut survey = Survey::default();
    for (name, pool) in &loaded.config.pools {
        if pool.discover.is_some() && pool.servers.is_empty() {
            survey.fault(format!("pool {name}: error: no server was discovered"));
        }
    }
    let key = format!("cacheway:check:{:016x}", fastrand::u64(..));
    let endpoints = tree.endpoints().iter().zip(tree.requirements(key.as_bytes()));
    let ask = async |(endpoint, needs): (&Endpoint, Vec<Requirement>)| {
        ask_backend(tree, endpoint, Backend::new(endpoint, &journal, &dialer, 0), &needs).await
    };
    let real = endpoints.filter(|(endpoint, _)| endpoint.pool.memory.is_none());
    let mut answers = stream::iter(real).map(ask).buffered(AT_ONCE);
    while let Some(answer) = answers.next().await {
        survey.lines.extend(answer.lines);
        survey.faults += answer.faults;
    }
    Ok(survey)
}

async fn ask_backend(
    tree: &Tree,
    Endpoint { pool_name, pool, location }: &Endpoint,
    backend: Arc<Backend>,
    needs: &[Requirement],
) -> Survey {
    let mut survey = Survey::default();
    if pool.drained().any(|address| Location::Server(address.clone()) == *location) {
        survey.lines.push(format!("pool {pool_name}, server {location}: drained, and not asked"));
        return survey;
    }
    let discover = async {
        tokio::select! {
            biased;
            () = until(|| backend.topology().is_complete()) => {}
            () = supervise(backend.clone(), tree.writes().clone()) => {}
        }
    };
    let patience = DISCOVERY_TIME.max(pool.connect_timeout.0 + pool.timeout.0);
    if timeout(patience, discover).await.is_err() {
        survey
            .fault(format!("pool {pool_name}, {location}: error: some keys have no known master"));
    }
    let topology = backend.topology();
    let masters = topology.masters();
    for node in topology.nodes() {
        let title = format!("pool {pool_name}, server {}", node.address);
        let needs = if masters.contains(&node) { needs } else { &[] };
        if let Err(failure) = ask_node(&node, &title, needs, &mut survey).await {
            survey.fault(format!("{title}: error: {}", words_of(&failure.text())));
        }
    }
    survey
}

async fn ask_node(
    node: &Node,
    title: &str,
    needs: &[Requirement],
    survey: &mut Survey,
) -> Result<(), Failure> {
    let pool = node.pool();
    let dialect = Dialect { database: pool.database.unwrap_or(0), resp3: false };
    let opened = open_known(node, dialect).await;
    let (mut connection, profile) = opened.map_err(|error| error.into_failure(pool.protocol()))?;
    survey.lines.push(format!("{title}: {profile}"));
    if profile.is_too_old() {
        survey.lines.push("  warning: it is older than any version that is supported".into());
    }
    for (ability, _) in profile.abilities().iter().filter(|(_, is_there)| !is_there) {
        survey.lines.push(format!("  note: it has no {}", ability.replace('_', " ")));
    }
    for Requirement { route, purpose, ways, .. } in needs {
        let mut first_refusal = None;
        let mut works = false;
        for way in ways {
            match try_way(&mut connection, &profile, way).await? {
                Some(refusal) => first_refusal = first_refusal.or(Some(refusal)),
                None => {
                    works = true;
                    break;
                }
            }
        }
        match first_refusal {
            Some(why) if works => {
                survey.lines.push(format!("  note: {route} uses a slower way {purpose}: {why}"));
            }
            Some(why) => survey.fault(format!("  error: {route} has no way {purpose}: {why}")),
            None => {}
        }
    }
    Ok(())
}

/// The first refusal, if there is one.
async fn try_way(
    connection: &mut ControlConnection,
    profile: &Profile,
    requests: &[Request],
) -> Result<Option<String>, Failure> {
    for request in requests {
        let name = request.command().name;
        let outcome = match profile.adapt(request) {
            Adapted::Same => connection.ask(request).await,
            Adapted::Respelled(request) => connection.ask(&request).await,
            Adapted::Answered(_) => continue,
            Adapted::Lacking => return Ok(Some(format!("it lacks `{name}` or its options"))),
        };
        let text = match outcome {
            Ok(reply) if reply.status() == Status::Refused => reply.error_text(),
            Err(failure) if failure.cause == Cause::Error => failure.text(),
            Err(failure) if !failure.is_upstream() => return Err(failure),
            _ => continue,
        };
        if !is_about_the_trial(&text) {
            return Ok(Some(format!("`{name}` gets \"{}\"", words_of(&text))));
        }
    }
    Ok(None)
}

/// Whether an error is only about the made-up key or dump. Redis checks the command first.
fn is_about_the_trial(error: &str) -> bool {
    ["MOVED ", "ASK ", "ERR DUMP payload", "ERR Bad data format"]
        .iter()
        .any(|start| error.starts_with(start))
        || (error.starts_with("NOPERM") && error.contains(" to access "))
}

/// A server's text, made safe for a terminal.
fn words_of(text: &str) -> String {
    text.trim_start_matches("SERVER_ERROR ").replace(char::is_control, "?")
}
