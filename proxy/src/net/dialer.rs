//! Reaching a server by its address: its name, its socket, and TLS.

use std::io;
use std::net::IpAddr;

use arc_swap::ArcSwap;
use cacheway_routing::config::{Address, Pool};
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};

use super::{Names, Stream, Tls};

#[derive(Default)]
pub struct Dialer {
    pub names: Names,
    pub tls: ArcSwap<Tls>,
}

impl Dialer {
    pub async fn connect(&self, address: &Address, pool: &Pool) -> io::Result<Stream> {
        #[cfg(feature = "simulation")]
        if let Some(machine) = crate::machine::current() {
            return machine.connect(&address.to_string()).await.map(Stream::Memory);
        }
        let (stream, host) = match address {
            Address::Tcp { host, port } => {
                let stream = match address.ip() {
                    Some(ip) => TcpStream::connect((ip, *port)).await?,
                    None => self.connect_by_name(host, *port).await?,
                };
                (Stream::tcp(stream, pool.keepalive.0)?, host.as_str())
            }
            Address::Unix(path) => (Stream::Unix(UnixStream::connect(path).await?), "localhost"),
            Address::Memory(_) => return Err(io::ErrorKind::Unsupported.into()),
        };
        let Some(settings) = &pool.tls else { return Ok(stream) };
        let connector = self.tls.load().connectors.get(settings).cloned();
        let connector =
            connector.ok_or_else(|| io::Error::other("its TLS settings have been replaced"))?;
        let name = settings.server_name.as_deref().unwrap_or(host).trim_end_matches('.');
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        Ok(Stream::Tls(Box::new(connector.connect(name, stream).await?.into())))
    }

    async fn connect_by_name(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let connect = async |addresses: Vec<IpAddr>| {
            let addresses: Vec<_> = addresses.into_iter().map(|ip| (ip, port).into()).collect();
            TcpStream::connect(&addresses[..]).await
        };
        let known = self.names.last_answer(host);
        let earlier_error = match &known {
            Some(addresses) => match connect(addresses.clone()).await {
                Ok(stream) => return Ok(stream),
                Err(error) => Some(error),
            },
            None => None,
        };
        // The server may have moved since the last answer.
        match (self.names.refresh(host).await, earlier_error) {
            (Ok(addresses), _) if known.as_ref() != Some(&addresses) => connect(addresses).await,
            (_, Some(error)) => Err(error),
            (answer, None) => Err(io::Error::other(format!(
                "its name doesn't resolve: {}",
                answer.err().unwrap_or_default()
            ))),
        }
    }
}
