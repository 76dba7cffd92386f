//! Masters that real sentinels watch over.

use std::time::Instant;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Endpoint, Resp, Rig, Server, Setup, hit, wait_until};

use super::sentinel_lab::{Sentinel, monitor};
use crate::lab::{call, ok};
use crate::support::{assert_error, keys, own_names, store_own_names};

/// Two masters, `one` and `two`, of which `one` has a replica.
struct Fleet {
    masters: Vec<Server>,
    replica: Server,
    sentinel: Client,
    rig: Rig,
    watcher: Sentinel,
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

    let dead = Endpoint::ipv4();
    let mut settings = String::new();
    for (name, master) in ["one", "two"].into_iter().zip(&masters) {
        settings += &monitor(name, master.address(), 1);
        settings += &format!("sentinel down-after-milliseconds {name} 1500\n");
    }
    let watcher = Sentinel::start(Endpoint::ipv4(), &settings);
    let mut sentinel = Client::connect(Redis, watcher.address());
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
    let rig = setup.start_before([dead.address(), watcher.address()]);
    Fleet { masters, replica, sentinel, rig, watcher }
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
fn a_write_during_a_promotion_waits_for_the_new_master() {
    let mut fleet = start();
    let key = fleet.fill().remove(0);
    let mut client = fleet.rig.client();
    // The promotion stays half done. The replica is soon cut off, as it would be on its promotion.
    call(&mut fleet.replica.client(), "CONFIG SET masterauth wrong");
    call(&mut fleet.sentinel, "SENTINEL SET one down-after-milliseconds 20000");
    fleet.replica.process.freeze();
    call(&mut fleet.masters[0].client(), "CLIENT KILL TYPE replica");
    assert_eq!(call(&mut fleet.sentinel, "SENTINEL FAILOVER one"), ok());
    wait_until("the promotion is under way", || {
        let details = call(&mut fleet.sentinel, "SENTINEL MASTER one");
        details.items().contains(&Resp::bulk("wait_promotion"))
    });
    fleet.rig.proxy.process.wait_for_log("the master is being replaced");
    client.send(Redis.set(&key, "during"));
    fleet.replica.process.thaw();
    client.expect(Redis.stored());
    assert_eq!(fleet.replica.client().get(&key), hit("during"));
}

#[test]
fn a_promotion_that_is_stuck_holds_the_master_up_only_for_a_while() {
    let mut fleet = start();
    let key = fleet.fill().remove(0);
    call(&mut fleet.replica.client(), "ACL SETUSER default -slaveof -replicaof");
    assert_eq!(call(&mut fleet.sentinel, "SENTINEL FAILOVER one"), ok());
    fleet.rig.proxy.process.wait_for_log("the master is being replaced");
    wait_until("writes resume", || fleet.rig.client().set(&key, "later").is_ok());
    assert_eq!(fleet.masters[0].client().get(&key), hit("later"));
}

#[test]
fn a_master_that_has_become_a_replica_serves_no_reads() {
    let fleet = start();
    let key = fleet.fill().remove(0);
    let mut client = fleet.rig.client();
    // So that no sentinel names another master.
    fleet.watcher.process.freeze();
    let mut old = fleet.masters[0].client();
    let nowhere = Endpoint::ipv4();
    call(&mut old, &format!("REPLICAOF 127.0.0.1 {}", nowhere.address().tcp().port()));
    call(&mut old, "CLIENT KILL TYPE normal");
    fleet.rig.proxy.process.wait_for_log("has become a replica");
    wait_until("reads stop", || client.get(&key).is_err());

    call(&mut old, "REPLICAOF NO ONE");
    fleet.watcher.process.thaw();
    wait_until("reads resume", || client.get(&key) == Ok(Some(key.clone())));
}

#[test]
fn the_log_tells_an_unknown_name_from_an_unreachable_sentinel() {
    let fleet = start();
    let dead = Endpoint::ipv4();
    let setup = Setup::new(Redis).pool("protocol", "redis_sentinel").pool("masters", "[three]");
    let rig = setup.start_before([dead.address(), fleet.watcher.address()]);
    assert_error("-ERR server", rig.client().set("k", "v"));
    rig.proxy.process.wait_for_log(&format!("{} can't be reached", dead.address()));
    rig.proxy.process.wait_for_log("doesn't know the name");
}
