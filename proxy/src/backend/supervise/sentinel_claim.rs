//! What one sentinel says of a master.

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Failure, Reply, Status};
use cacheway_routing::config::Address;

use crate::backend::shared::{Backend, ControlConnection, Peer};
use crate::net::Destination;

/// The steps of a failover after its leader is elected, and before that names the new master.
const PROMOTING: [&[u8]; 3] = [b"select_slave", b"send_slaveof_noone", b"wait_promotion"];

#[derive(Clone)]
pub struct Claim {
    pub master: Address,
    /// Each failover has a higher one than the last, so a sentinel that lags can't turn it back.
    pub epoch: i64,
    /// Whether the sentinel is making a replica the master, which may have happened already.
    pub is_promoting: bool,
    /// Whether it reaches enough of the other sentinels to have heard of every failover.
    pub has_quorum: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum NoClaim {
    #[error("{}", .0.text())]
    Failed(Failure),
    #[error("sentinel {0} doesn't know the name")]
    UnknownName(Address),
    #[error("server {0} doesn't answer as a sentinel")]
    NotASentinel(Address),
}

pub async fn ask(backend: &Backend, sentinel: &Address, name: &str) -> Result<Claim, NoClaim> {
    let doubt = backend.context.dialer.doubt(Destination::at(sentinel));
    let mut connection = connect(backend, sentinel).await.map_err(NoClaim::Failed)?;
    let mut ask =
        async |what| connection.command(&["SENTINEL", what, name]).await.map_err(NoClaim::Failed);
    // In this order, the epoch is never newer than the address. During a failover only the last
    // command has the new address.
    let quorum = ask("CKQUORUM").await?;
    let details = ask("MASTER").await?;
    let address = ask("GET-MASTER-ADDR-BY-NAME").await?;
    let claim = read(&quorum, &details, &address).ok_or_else(|| match address.status() {
        Status::Miss => NoClaim::UnknownName(sentinel.clone()),
        _ => NoClaim::NotASentinel(sentinel.clone()),
    })?;
    doubt.dismiss();
    Ok(claim)
}

fn read(quorum: &Reply, details: &Reply, address: &Reply) -> Option<Claim> {
    let details = Value::of(details)?;
    let address = Value::of(address)?;
    let [host, port] = address.items() else { return None };
    let host = str::from_utf8(host.text()?).ok()?.to_owned();
    let port = port.integer()?.try_into().ok()?;
    let step = details.field("failover-state").and_then(Value::text);
    Some(Claim {
        master: Address::Tcp { host, port },
        epoch: details.field("config-epoch")?.integer()?,
        is_promoting: step.is_some_and(|step| PROMOTING.contains(&step)),
        has_quorum: !quorum.bytes().starts_with(b"-NOQUORUM"),
    })
}

pub async fn connect(backend: &Backend, sentinel: &Address) -> Result<ControlConnection, Failure> {
    let dialer = &backend.context.dialer;
    ControlConnection::connect(dialer, &Destination::at(sentinel), &backend.pool(), Peer::Sentinel)
        .await
}
