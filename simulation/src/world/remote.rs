//! The other region, whose clients keep filling the target of a `delete_stream`.

use std::rc::Rc;

use fastrand::Rng;
use tokio::time::sleep;

use super::World;
use crate::random::milliseconds;
use crate::scenario::Protocol;
use crate::servers::Connection;

impl World {
    /// Stores each key that is absent, with the number of the next operation as its value.
    pub async fn keep_filling_remote(self: Rc<Self>, mut random: Rng) {
        let Some(remote) = self.scenario.facts.remote else { return };
        let server = &self.servers[remote.server];
        let database = self.scenario.database;
        loop {
            sleep(milliseconds(random.u64(1..40))).await;
            let next = self.log.history().operations.len().to_string();
            for key in self.scenario.keys.iter().map(|key| &key.name) {
                if server.value(database, key).is_some() {
                    continue;
                }
                let words = |words: &[&str]| {
                    let bulks: String =
                        words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
                    format!("*{}\r\n{bulks}", words.len())
                };
                let request = match self.scenario.protocol {
                    Protocol::Memcached => format!("set {key} 0 0 {}\r\n{next}\r\n", next.len()),
                    Protocol::Redis => {
                        words(&["SELECT", &database.to_string()]) + &words(&["SET", key, &next])
                    }
                };
                server.receive(
                    &mut Connection::default(),
                    request.as_bytes(),
                    &mut Vec::new(),
                    |_, _| (),
                );
            }
        }
    }

    pub fn inspect_remote(&self) {
        let Some(remote) = self.scenario.facts.remote else { return };
        for (index, key) in self.scenario.keys.iter().enumerate() {
            let value = self.servers[remote.server].value(self.scenario.database, &key.name);
            if let Some(stored_before) = value.and_then(|value| value.parse().ok()) {
                let mut history = self.log.history();
                let since = stored_before..history.operations.len();
                history.left_in_remote.push((index, since));
            }
        }
    }
}
