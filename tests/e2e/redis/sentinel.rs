//! Masters that real sentinels watch over.

use std::process::Command;
use std::time::Instant;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Endpoint, Process, Resp, Rig, Server, Setup, wait_until};

use crate::lab::{call, ok};
use crate::support::{assert_error, keys, own_names, store_own_names};

/// Two masters, `one` and `two`, of which `one` has a replica.
struct Fleet {
    masters: Vec<Server>,
    replica: Server,
    sentinel: Client,
    rig: Rig,
    sentinel_process: Process,
    sentinel_endpoint: Endpoint,
    _folder: tempfile::TempDir,
}

fn start() -> Fleet {
    let start =
        || Server::start_with(Redis, Endpoint::ipv4(), &["--repl-diskless-sync-delay", "0"]);
    let masters = vec![start(), start()];
    let replica = start();
    let port = |server: &Server| server.address().tcp().port();
    call(&mut replica.client(), &format!("REPLICAOF 127.0.0.1 {}", port(&masters[0])));
    wait_until("the replica is ready", || {
        call(&mut replica.client(), "INFO").text().contains("master_link_status:up")
    });

    let endpoint = Endpoint::ipv4();
    let dead = Endpoint::ipv4();
    let folder = tempfile::tempdir().unwrap();
    let mut settings = format!("bind 127.0.0.1\nport {}\n", endpoint.address().tcp().port());
    for (name, master) in ["one", "two"].into_iter().zip(&masters) {
        settings += &format!(
            "sentinel monitor {name} 127.0.0.1 {} 1\nsentinel down-after-milliseconds {name} 1500\n",
            port(master)
        );
    }
    std::fs::write(folder.path().join("sentinel.conf"), settings).unwrap();
    let mut process = Process::spawn(
        Command::new("redis-server").args(["sentinel.conf", "--sentinel"]).current_dir(&folder),
    );
    process.wait_until_listening(endpoint.address());
    let mut sentinel = Client::connect(Redis, endpoint.address());
    wait_until("the sentinel knows the replica", || {
        call(&mut sentinel, "SENTINEL REPLICAS one")
            .items()
            .iter()
            .any(|replica| replica.items().contains(&Resp::bulk("ok")))
    });

    let setup = Setup::new(Redis)
        .workers(2)
        .pool("protocol", "redis_sentinel")
        .pool("masters", "[one, two]");
    let rig = setup.start_before([dead.address(), endpoint.address()]);
    Fleet {
        masters,
        replica,
        sentinel,
        rig,
        sentinel_process: process,
        sentinel_endpoint: endpoint,
        _folder: folder,
    }
}

impl Fleet {
    /// Stores some keys, and returns those of master `one` once its replica has them.
    fn fill(&self) -> Vec<String> {
        let keys = keys("key", 40);
        let mut client = self.rig.client();
        store_own_names(&mut client, &keys);
        assert_eq!(client.get_many(&keys), own_names(&keys));
        let first = self.masters[0].holds(&keys);
        assert_eq!(first.len() + self.masters[1].holds(&keys).len(), keys.len());
        wait_until("the replica has the keys", || self.replica.holds(&keys) == first);
        first
    }

    fn wait_for_promotion(&self) {
        // Sentinel closes a server's connections as it promotes it, so this must bear an error.
        wait_until("the replica is promoted", || self.replica.client().delete("absent").is_ok());
    }
}

#[test]
fn writes_resume_after_a_master_is_killed_and_a_pending_delete_follows_its_key() {
    let mut fleet = start();
    let keys = fleet.fill();
    let mut client = fleet.rig.client();
    fleet.masters[0].process.kill();
    assert_eq!(client.delete(&keys[0]), Ok(false));
    fleet.wait_for_promotion();
    // A sentinel learns of the promotion from its next `INFO`, up to a second later.
    let port = fleet.replica.address().tcp().port().to_string();
    wait_until("the sentinel names the new master", || {
        call(&mut fleet.sentinel, "SENTINEL GET-MASTER-ADDR-BY-NAME one").items()[1].text() == port
    });
    let announced = Instant::now();
    wait_until("writes resume", || client.set(&keys[1], "after").is_ok());
    println!("writes resumed {:?} after the sentinel named the new master", announced.elapsed());
    assert_eq!(client.get(&keys[0]), Ok(None));
    wait_until("the new master has the delete", || fleet.replica.holds(&keys[..1]).is_empty());
}

#[test]
fn a_failover_is_followed_while_the_old_master_still_takes_writes() {
    let mut fleet = start();
    let key = fleet.fill().remove(0);
    let mut client = fleet.rig.client();
    assert_eq!(call(&mut fleet.sentinel, "SENTINEL FAILOVER one"), ok());
    fleet.wait_for_promotion();
    wait_until("writes reach the new master", || {
        let value = fastrand::u64(..).to_string();
        client.set(&key, &value).is_ok() && fleet.replica.client().get(&key) == Ok(Some(value))
    });
}

#[test]
fn a_master_that_has_become_a_replica_serves_no_reads() {
    let fleet = start();
    let key = fleet.fill().remove(0);
    let mut client = fleet.rig.client();
    // So that no sentinel names another master.
    fleet.sentinel_process.freeze();
    let mut old = fleet.masters[0].client();
    let nowhere = Endpoint::ipv4();
    call(&mut old, &format!("REPLICAOF 127.0.0.1 {}", nowhere.address().tcp().port()));
    call(&mut old, "CLIENT KILL TYPE normal");
    fleet.rig.proxy.process.wait_for_log("has become a replica");
    wait_until("reads stop", || client.get(&key).is_err());

    call(&mut old, "REPLICAOF NO ONE");
    fleet.sentinel_process.thaw();
    wait_until("reads resume", || client.get(&key) == Ok(Some(key.clone())));
}

#[test]
fn the_log_tells_an_unknown_name_from_an_unreachable_sentinel() {
    let fleet = start();
    let dead = Endpoint::ipv4();
    let setup = Setup::new(Redis).pool("protocol", "redis_sentinel").pool("masters", "[three]");
    let rig = setup.start_before([dead.address(), fleet.sentinel_endpoint.address()]);
    assert_error("-ERR server", rig.client().set("k", "v"));
    rig.proxy.process.wait_for_log(&format!("{} can't be reached", dead.address()));
    rig.proxy.process.wait_for_log("doesn't know the name");
}
