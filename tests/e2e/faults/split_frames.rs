//! Frames that arrive in two parts, at every offset.

use cacheway_tests::{Client, Direction, KIB, Protocol, Relay, Rig};

use crate::support::behind_relay;

for_both_protocols!(
    requests_split_at_every_offset,
    replies_split_at_every_offset,
    values_of_sizes_around_buffer_sizes,
);

/// Requests that bring every shape of reply, and those replies. They can be sent again and again.
fn exchange(protocol: Protocol) -> (&'static str, &'static str) {
    protocol.pick(
        (
            "set a 1 0 7\r\n\r\nEND\r\n\r\nget a b a\r\nms n 1 q\r\n5\r\nincr n 1\r\nmg n v k\r\n\
             incr a 1\r\nmg b\r\ndelete n\r\n",
            "STORED\r\nVALUE a 1 7\r\n\r\nEND\r\n\r\nVALUE a 1 7\r\n\r\nEND\r\n\r\nEND\r\n6\r\n\
             VA 1 kn\r\n6\r\nCLIENT_ERROR cannot increment or decrement non-numeric value\r\n\
             EN\r\nDELETED\r\n",
        ),
        (
            "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$5\r\n$-1\r\n\r\n*3\r\n$4\r\nMGET\r\n$1\r\na\r\n$1\r\nb\r\n\
             HSET h f v\r\nHSCAN h 0\r\nINCR a\r\nLPOP b 1\r\nDEL h\r\n",
            "+OK\r\n*2\r\n$5\r\n$-1\r\n\r\n$-1\r\n:1\r\n*2\r\n$1\r\n0\r\n*2\r\n$1\r\nf\r\n$1\r\nv\r\n\
             -ERR value is not an integer or out of range\r\n*-1\r\n:1\r\n",
        ),
    )
}

fn split_everywhere(protocol: Protocol, mut client: Client, relay: &Relay, direction: Direction) {
    let (requests, replies) = exchange(protocol);
    let length = requests.len().max(replies.len());
    for offset in 1..length {
        relay.split_at(direction, [offset]);
        client.exchange(requests, replies);
    }
    relay.split_at(direction, 1..length);
    client.exchange(requests, replies);
}

fn requests_split_at_every_offset(protocol: Protocol) {
    let rig = Rig::start(protocol);
    let relay = Relay::start(rig.address());
    let client = Client::connect(protocol, relay.address());
    split_everywhere(protocol, client, &relay, Direction::Requests);
}

fn replies_split_at_every_offset(protocol: Protocol) {
    let (rig, relay, _server) = behind_relay(protocol);
    split_everywhere(protocol, rig.client(), &relay, Direction::Replies);
}

/// Slides the end of one frame and the start of the next across every likely buffer boundary.
fn values_of_sizes_around_buffer_sizes(protocol: Protocol) {
    let rig = Rig::start(protocol);
    let mut client = rig.client();
    for boundary in [1, 2, 4, 8, 16, 32, 64, 128].map(|size| size * KIB) {
        let text: String =
            std::iter::repeat_with(fastrand::alphanumeric).take(boundary + 2).collect();
        for value in (boundary - 70..boundary + 2).map(|length| &text[..length]) {
            let get = protocol.get(&["a"]);
            let found = protocol.found(&[("a", value)]);
            let requests = [protocol.set("a", value), get.repeat(2)].concat();
            client.exchange(requests, [protocol.stored().into(), found.repeat(2)].concat());
        }
    }
}
