//! Writes to servers are held while many clients send, and no reply is lost or crossed for it.

use cacheway_tests::{Client, Protocol, hit};

use crate::failures::under_load;
use crate::lab::Lab;

for_both_protocols!(
    each_client_of_a_crowd_gets_its_own_replies,
    held_writes_outlast_a_lost_connection_and_a_reload,
);

const CLIENTS: usize = 40;

fn crowd(protocol: Protocol, route: &str) -> (Lab, Vec<Client>) {
    let lab =
        Lab::start_with(protocol, &["a", "b"], route, |config| config.set("batch_delay", "1ms"));
    let clients = (0..CLIENTS).map(|_| lab.client()).collect();
    (lab, clients)
}

/// All send before any reads, and nothing more is sent until all have their replies. So a write that
/// was held and never let go would show.
fn each_client_of_a_crowd_gets_its_own_replies(protocol: Protocol) {
    for route in ["a", "{gutter: {primary: a, spare: b}}"] {
        let (_lab, mut clients) = crowd(protocol, route);
        let mut random = fastrand::Rng::with_seed(1);
        let mut items: Vec<_> =
            (0..CLIENTS).map(|number| (format!("key:{number}"), String::new())).collect();
        for round in 0..60 {
            let depth = if round % 4 == 3 { 1 } else { 12 };
            let mut expected = Vec::new();
            for (client, (key, value)) in clients.iter_mut().zip(&mut items) {
                let mut requests = Vec::new();
                let mut replies = Vec::new();
                for _ in 0..depth {
                    if value.is_empty() || random.u8(..4) == 0 {
                        *value = format!("{key}={}", random.u64(..)).repeat(random.usize(1..20));
                        requests.extend(protocol.set(key, value));
                        replies.extend(protocol.stored().bytes());
                    } else {
                        requests.extend(protocol.get(&[&key]));
                        replies.extend(protocol.found(&[(&key, &value)]));
                    }
                }
                client.send(requests);
                expected.push(replies);
            }
            for (client, replies) in clients.iter_mut().zip(expected) {
                client.expect(replies);
            }
        }
    }
}

fn held_writes_outlast_a_lost_connection_and_a_reload(protocol: Protocol) {
    let (mut lab, clients) = crowd(protocol, "a");
    let work = |client: &mut Client, number, round: usize| {
        let key = format!("key:{number}");
        let value = format!("{number}:{round}");
        assert_eq!((client.set(&key, &value), client.get(&key)), (Ok(()), hit(value)));
    };
    under_load(clients, work, || {
        // The load closes them. Closing them here too could catch the retries on their new one.
        lab.relay("a").forget_connections();
        lab.proxy.config.set("batch_delay", "0s");
        lab.reload();
    });
}
