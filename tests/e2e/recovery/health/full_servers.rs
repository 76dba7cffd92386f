//! A Redis that borrowed connections take to its `maxclients`.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Endpoint, Resp, Rig, Server, Setup, wait_until};

use super::{times_down, with_default_timeout};
use crate::lab::{assert_refused, call};
use crate::recovery::recovers_from;
use crate::support::assert_served;

const MAX_CLIENTS: usize = 50;

struct Full {
    rig: Rig,
    server: Server,
    /// A direct connection, which takes up one of the server's places.
    operator: Client,
}

impl Full {
    fn start(setup: Setup) -> Full {
        let arguments = ["--maxclients", &MAX_CLIENTS.to_string()];
        let server = Server::start_with(Redis, Endpoint::ipv4(), &arguments);
        let operator = server.client();
        Full { rig: setup.start_before([server.address()]), server, operator }
    }

    fn stat(&mut self, name: &str) -> usize {
        let report = call(&mut self.operator, "INFO").text();
        let value = |line: &str| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok();
        report.lines().find_map(value).unwrap()
    }

    /// Blocks one client after another on `list`.
    fn block(&mut self, count: usize) -> Vec<Client> {
        let block = |number| {
            let mut client = self.rig.client();
            client.send("BLPOP list 0\r\n");
            wait_until("the client is blocked", || self.stat("blocked_clients") == number);
            client
        };
        (1..=count).map(block).collect()
    }
}

#[test]
fn sixty_blocked_clients_harm_nobody_else_and_leave_nothing_behind() {
    let mut full = Full::start(Setup::new(Redis));
    let mut other = full.rig.client();
    assert_served(&mut other);
    let blocked = full.block(MAX_CLIENTS - 2);
    for _ in blocked.len()..60 {
        assert_refused(call(&mut full.rig.client(), "BLPOP list 0"), "max number of clients");
    }
    assert_served(&mut other);
    assert_eq!(times_down(&full.rig.proxy), 0);

    call(&mut other, &format!("RPUSH list{}", " x".repeat(blocked.len())));
    for mut client in blocked {
        assert_eq!(Resp::read(&mut client).unwrap().items()[1].text(), "x");
    }
    recovers_from("idle borrowed connections fill a server", || {
        full.stat("connected_clients") == 2
    });
    assert_served(&mut full.server.client());
}

#[test]
fn blocked_clients_make_way_for_a_shared_connection() {
    let mut full = Full::start(Setup::new(Redis));
    let _blocked = full.block(MAX_CLIENTS - 1);
    assert_served(&mut full.rig.client());
    assert!((MAX_CLIENTS - 4..MAX_CLIENTS - 1).contains(&full.stat("blocked_clients")));
    assert_eq!(times_down(&full.rig.proxy), 0);
}

#[test]
fn and_for_probes_and_the_replay() {
    let mut full = Full::start(with_default_timeout(Redis).pool("health", "{failures: 1}"));
    let mut client = full.rig.client();
    client.set("k", "old").unwrap();
    let _blocked = full.block(MAX_CLIENTS - 2);
    full.server.process.freeze();
    assert!(client.get("k").is_err());
    assert_eq!(client.delete("k"), Ok(false));
    full.server.process.thaw();
    // Whatever the outage has freed is taken by others.
    let _others: Vec<_> = (0..3).map(|_| full.server.client()).collect();
    recovers_from("blocked clients fill a server that was down", || client.get("k") == Ok(None));
    full.rig.proxy.admin().wait_for_metric("cacheway_journal_backlog_keys", &[], 0);
    assert_eq!(call(&mut full.operator, "GET k"), Resp::Null);
}
