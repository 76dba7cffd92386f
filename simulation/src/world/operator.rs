//! An operator who drains servers for a while, and forgets those that are gone.

use std::rc::Rc;

use cacheway::simulation::Operator;
use tokio::task::spawn_local;
use tokio::time::Instant;

use super::proxy::Proxy;

pub enum Chore {
    /// Any number picks one of the config's servers.
    Drain(usize),
    /// Does nothing before the proxy's `drained_until`.
    Undrain,
    Forget(usize),
}

impl Chore {
    /// Must be called on the proxy's control thread.
    pub fn run(self, operator: Operator, proxy: &Rc<Proxy>) {
        match self {
            Chore::Drain(choice) => drop(spawn_local(drain(operator, choice, proxy.clone()))),
            Chore::Undrain if Instant::now() < proxy.drained_until.get() => {}
            Chore::Undrain => {
                proxy.allow_traffic();
                operator.undrain_all();
            }
            Chore::Forget(server) => {
                let path = proxy.paths[server].clone();
                // That ends its drain too.
                path.drained_at.take();
                spawn_local(async move {
                    operator.forget(&path.address).await;
                    path.drained_at.take();
                });
            }
        }
    }
}

async fn drain(operator: Operator, choice: usize, proxy: Rc<Proxy>) {
    let Some(server) = operator.drain(choice).await else { return };
    proxy.log.event(format!("proxy {} has drained {server}", proxy.index));
    if let Some(path) = proxy.paths.iter().find(|path| path.address == server) {
        proxy.log.history().counts.add("drains", "finished", 1);
        path.drained_at.set(Some(Instant::now()));
    }
}

impl Proxy {
    pub fn allow_traffic(&self) {
        for path in &self.paths {
            path.drained_at.take();
        }
    }
}
