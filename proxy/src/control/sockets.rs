//! The sockets that listeners accept on. One whose address stays in the config stays open.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use cacheway_routing::config::{Address, Config};
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use super::{ConfigFile, accept, reserve};
use crate::net::Socket;
use crate::state::{ListenerState, Shared};

#[derive(Default)]
pub struct Sockets {
    open: HashMap<Address, Rc<Socket>>,
    acceptors: Vec<AbortOnDropHandle<()>>,
}

impl Sockets {
    /// Has a socket for each of the config's listeners, or fails and changes nothing.
    pub async fn bind(&mut self, file: &ConfigFile, config: &Config) -> Result<(), String> {
        let mut sockets = HashMap::new();
        for (name, listener) in &config.listeners {
            let socket = match self.open.get(&listener.address) {
                Some(socket) => socket.clone(),
                None => {
                    Rc::new(bind_one(file, &format!("listener `{name}`"), &listener.address).await?)
                }
            };
            sockets.insert(listener.address.clone(), socket);
        }
        self.open = sockets;
        Ok(())
    }

    /// Accepts for the current config's listeners, in place of any earlier ones.
    pub fn accept(&mut self, shared: &Arc<Shared>) {
        reserve::count(shared);
        let accept = |listener: &Arc<ListenerState>| {
            let socket = self.open.get(&listener.registry.address)?.clone();
            let task = spawn_local(accept::run(socket, listener.clone(), shared.clone()));
            Some(AbortOnDropHandle::new(task))
        };
        self.acceptors = shared.current.load().listeners.iter().filter_map(accept).collect();
    }
}

pub async fn bind_one(file: &ConfigFile, owner: &str, address: &Address) -> Result<Socket, String> {
    let socket = Socket::bind(address).await.map_err(|error| {
        let hint = match error.kind() {
            std::io::ErrorKind::AddrInUse => {
                format!("; stop what listens there, or {}", file.other_address_hint())
            }
            _ => String::new(),
        };
        format!("{owner} can't listen on {address}: {error}{hint}")
    })?;
    tracing::info!(%address, "{owner} is listening");
    Ok(socket)
}
