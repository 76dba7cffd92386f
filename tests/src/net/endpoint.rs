//! Addresses reserved for one listener, even while that listener is down.

use std::any::Any;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use crate::Address;

/// Below the ports that Linux and macOS give to outgoing connections, so none of those takes one.
const PORTS: Range<u16> = 20_000..32_000;

/// An address that no other test, in any process, is given until the last clone is dropped.
#[derive(Clone)]
pub struct Endpoint {
    address: Address,
    _reservation: Arc<dyn Any + Send + Sync>,
}

impl Endpoint {
    pub fn ipv4() -> Self {
        Self::tcp(Ipv4Addr::LOCALHOST.into())
    }

    pub fn ipv6() -> Self {
        Self::tcp(Ipv6Addr::LOCALHOST.into())
    }

    pub fn unix() -> Self {
        let folder = tempfile::tempdir().expect("create a folder for a socket");
        Self {
            address: Address::Unix(folder.path().join("socket")),
            _reservation: Arc::new(folder),
        }
    }

    /// One for a Redis Cluster node, whose bus takes the port 10,000 above its own.
    pub fn ipv4_with_bus() -> Self {
        let reserve = || {
            let bus = Self::ipv4();
            let node =
                Self::reserve(Ipv4Addr::LOCALHOST.into(), bus.address.tcp().port() - 10_000)?;
            Some(Self { address: node.address.clone(), _reservation: Arc::new((node, bus)) })
        };
        (0..1000).find_map(|_| reserve()).expect("a free pair of loopback ports")
    }

    /// The same port on another loopback address.
    pub fn on(&self, ip: [u8; 4]) -> Self {
        Self { address: Address::Tcp((ip, self.address.tcp().port()).into()), ..self.clone() }
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    fn tcp(ip: IpAddr) -> Self {
        (0..1000).find_map(|_| Self::reserve(ip, next_port())).expect("a free loopback port")
    }

    /// Holding the UDP port of the same number is the lock: the kernel grants it to one owner and
    /// frees it when that owner dies, and it leaves the TCP port free for a child to bind.
    fn reserve(ip: IpAddr, port: u16) -> Option<Self> {
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
        // Binding to find out would let a child that is being forked hold the port a moment.
        let address = Address::Tcp(SocketAddr::new(ip, port));
        address.connect().is_err().then(|| Self { address, _reservation: Arc::new(lock) })
    }
}

/// Ports take turns, so that a freed one rests: a proxy may still be trying to reach it, or a child
/// that is being forked may still hold its listener. Each process starts at a place of its own.
fn next_port() -> u16 {
    static TURN: LazyLock<AtomicUsize> = LazyLock::new(|| fastrand::usize(..PORTS.len()).into());
    PORTS.start + (TURN.fetch_add(1, Ordering::Relaxed) % PORTS.len()) as u16
}
