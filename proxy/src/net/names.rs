//! Host names. Connections use the last good answer, while a timer or a failure asks for a newer one.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cacheway_routing::config::{Address, Dns};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RecordType;
use hickory_resolver::{Resolver, TokioResolver};

use super::Destination;
use crate::clock;
use crate::sync::lock;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

const NO_ANSWER: &str = "no name server answered";

/// However many connections fail, a name is looked up no more often than this.
const MIN_PAUSE: Duration = Duration::from_millis(200);

/// Past this, names are forgotten and looked up again when they are next needed.
const MAX_NAMES: usize = 65_536;

/// How many of a name's addresses one connection tries.
const MAX_CANDIDATES: usize = 32;

/// It runs whether or not anybody waits for it, since a connection may have less time than it takes.
pub type Lookup = Shared<BoxFuture<'static, Result<Vec<IpAddr>, String>>>;

#[derive(Default)]
pub struct Names {
    /// Made on first use, since most configs have no names.
    resolver: Mutex<(Dns, Option<TokioResolver>)>,
    known: Mutex<HashMap<String, Known>>,
    /// The names whose last lookup has failed, and why.
    failing: Arc<Mutex<HashMap<String, String>>>,
}

/// A name's addresses, sorted: its A records, or else its AAAA records.
pub(super) struct Answer {
    pub addresses: Vec<IpAddr>,
    /// Set if these are AAAA records, and the name may have A records too: why that isn't known.
    pub gap: Option<String>,
}

#[derive(Default)]
struct Known {
    /// The last good answer.
    addresses: Vec<IpAddr>,
    /// For each port, the address to try first. Connections keep to one for as long as it works.
    first: HashMap<u16, IpAddr>,
    /// The last lookup, and when it began.
    latest: Option<(Lookup, Instant)>,
    is_being_looked_up: bool,
    /// Whether an address has failed since the last lookup began.
    is_doubted: bool,
}

impl Names {
    pub fn configure(&self, settings: &Dns) {
        if !self.follows(settings) {
            *lock(&self.resolver) = (settings.clone(), None);
            for known in lock(&self.known).values_mut() {
                known.latest = None;
            }
        }
    }

    /// Names that are looked up with other settings, and whose failures show here too.
    pub fn trial(&self, settings: &Dns) -> Names {
        let trial = Names { failing: self.failing.clone(), ..Names::default() };
        trial.configure(settings);
        trial
    }

    pub fn follows(&self, settings: &Dns) -> bool {
        lock(&self.resolver).0 == *settings
    }

    pub fn refresh_every(&self) -> Duration {
        lock(&self.resolver).0.refresh.0
    }

    /// The addresses to try, in order. Without a name there are none.
    pub(super) fn candidates(&self, destination: &Destination) -> Vec<IpAddr> {
        let Some((name, port)) = destination.name() else { return Vec::new() };
        let mut candidates = Vec::from_iter(destination.address.ip());
        let all = lock(&self.known);
        let Some(known) = all.get(name) else { return candidates };
        candidates
            .extend(known.addresses.iter().filter(|&&ip| Some(ip) != destination.address.ip()));
        let first = candidates.iter().position(|ip| Some(ip) == known.first.get(&port));
        candidates.rotate_left(first.unwrap_or(0));
        candidates.truncate(MAX_CANDIDATES);
        candidates
    }

    /// Begins a lookup if the name's last use has failed.
    pub(super) fn renew_if_doubted(self: &Arc<Self>, name: &str) {
        if self.with(name, |known| known.is_doubted) {
            drop(self.look_up(name));
        }
    }

    pub(super) fn put_first(&self, name: &str, port: u16, ip: IpAddr) {
        self.with(name, |known| known.first.insert(port, ip));
    }

    /// Casts doubt on the last answer, and puts `ip` last unless another failure has done so already.
    pub(super) fn pass_over(&self, destination: &Destination, ip: IpAddr) {
        let Some((name, port)) = destination.name() else { return };
        if let [first, next, ..] = self.candidates(destination)[..]
            && first == ip
        {
            self.put_first(name, port, next);
        }
        self.with(name, |known| known.is_doubted = true);
    }

    /// Asks again, unless that is under way or has just been done. A failed or empty answer leaves the
    /// last good one in place.
    pub fn look_up(self: &Arc<Self>, name: &str) -> Lookup {
        let pause = self.refresh_every().min(MIN_PAUSE);
        let now = clock::now();
        self.with(name, |known| {
            if let Some((lookup, began)) = &known.latest
                && (known.is_being_looked_up || now - *began < pause)
            {
                return lookup.clone();
            }
            let task = tokio::task::spawn_local(self.clone().renew(name.to_owned()));
            let lookup =
                task.map(|ended| ended.map_err(|error| error.to_string())?).boxed().shared();
            known.latest = Some((lookup.clone(), now));
            known.is_being_looked_up = true;
            known.is_doubted = false;
            lookup
        })
    }

    async fn renew(self: Arc<Self>, name: String) -> Result<Vec<IpAddr>, String> {
        let answer = self.ask(&name).await.and_then(|Answer { addresses, gap }| {
            // Any address of a server is better than none, but half an answer must not move it.
            let had_ipv4 = self.with(&name, |known| known.addresses.iter().any(IpAddr::is_ipv4));
            match gap {
                Some(cause) if had_ipv4 => Err(cause),
                _ => Ok(addresses),
            }
        });
        self.with(&name, |known| {
            known.is_being_looked_up = false;
            if let Ok(addresses) = &answer {
                known.addresses.clone_from(addresses);
            }
        });
        self.report(&name, answer.as_ref().err());
        answer
    }

    pub(super) async fn ask(&self, name: &str) -> Result<Answer, String> {
        let mut answer = bounded(self.ask_name_server(name)).await?;
        answer.addresses.sort();
        answer.addresses.dedup();
        if answer.addresses.is_empty() { Err("the name has no address".into()) } else { Ok(answer) }
    }

    async fn ask_name_server(&self, name: &str) -> Result<Answer, String> {
        #[cfg(feature = "simulation")]
        if let Some(machine) = crate::machine::current() {
            return Ok(Answer { addresses: machine.look_up(name).await?, gap: None });
        }
        let resolver = self.resolver()?;
        let found = resolver.lookup_ip(name).await.map_err(|error| error.to_string())?;
        let mut answer = Answer { addresses: found.iter().collect(), gap: None };
        if !answer.addresses.iter().any(IpAddr::is_ipv6) {
            return Ok(answer);
        }
        // The resolver goes on to AAAA after any failure for A, and doesn't say which it was.
        let again = resolver.lookup(found.query().name().clone(), RecordType::A);
        let failure = match tokio::time::timeout(LOOKUP_TIMEOUT / 2, again).await {
            Ok(Ok(lookup)) => {
                let records = lookup.answers().iter();
                let ipv4: Vec<IpAddr> = records.filter_map(|it| it.data.ip_addr()).collect();
                return Ok(if ipv4.is_empty() {
                    answer
                } else {
                    Answer { addresses: ipv4, gap: None }
                });
            }
            Ok(Err(error)) if error.is_no_records_found() => return Ok(answer),
            Ok(Err(error)) => error.to_string(),
            Err(_) => NO_ANSWER.to_owned(),
        };
        answer.gap = Some(format!("its AAAA records came, but not its A records: {failure}"));
        Ok(answer)
    }

    /// Logs when a name stops resolving and when it resolves again, and nothing in between.
    pub(super) fn report(&self, name: &str, failure: Option<&String>) {
        let mut failing = lock(&self.failing);
        if failing.len() >= MAX_NAMES {
            failing.clear();
        }
        match failure {
            Some(cause) if failing.insert(name.to_owned(), cause.clone()).is_none() => {
                tracing::warn!(name, cause, "can't look up the name; its last good answer stays");
            }
            None if failing.remove(name).is_some() => {
                tracing::info!(name, "the name resolves again")
            }
            _ => {}
        }
    }

    /// Why the last lookup of a name or of a `discover` pool's servers has failed, if it has.
    pub fn failure_of(&self, name: &impl ToString) -> Option<String> {
        lock(&self.failing).get(&name.to_string()).cloned()
    }

    fn with<T>(&self, name: &str, change: impl FnOnce(&mut Known) -> T) -> T {
        let mut known = lock(&self.known);
        if known.len() >= MAX_NAMES {
            known.clear();
        }
        change(known.entry(name.to_owned()).or_default())
    }

    pub(super) fn resolver(&self) -> Result<TokioResolver, String> {
        let (settings, resolver) = &mut *lock(&self.resolver);
        if let Some(resolver) = resolver {
            return Ok(resolver.clone());
        }
        let name_server = |address: &Address| {
            let Address::Tcp { port, .. } = address else { return None };
            let mut server = NameServerConfig::udp_and_tcp(address.ip()?);
            for connection in &mut server.connections {
                connection.port = *port;
            }
            Some(server)
        };
        let listed = || {
            let servers = settings.servers.iter().filter_map(name_server).collect();
            let config = ResolverConfig::from_name_servers(servers);
            Resolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        // Without a system configuration, the hosts file still works.
        let mut builder = if settings.servers.is_empty() {
            Resolver::builder_tokio().unwrap_or_else(|_| listed())
        } else {
            listed()
        };
        let options = builder.options_mut();
        options.ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
        options.cache_size = 0;
        Ok(resolver.insert(builder.build().map_err(|error| error.to_string())?).clone())
    }
}

pub(super) async fn bounded<T>(
    lookup: impl Future<Output = Result<T, impl ToString>>,
) -> Result<T, String> {
    tokio::time::timeout(LOOKUP_TIMEOUT, lookup)
        .await
        .map_err(|_| NO_ANSWER.to_owned())?
        .map_err(|error| error.to_string())
}
