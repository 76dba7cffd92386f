//! What ten times the clients, servers, rules, keys per get and value size cost.

use crate::contender::Contender::{
    self, Cacheway, Cacheway1000Rules, Cacheway10000Rules, Twemproxy,
};
use crate::throughput::measure;
use crate::workload::{Shape, Workload};
use crate::{Options, table};

/// A workload before and after one thing is multiplied by ten.
struct Growth {
    name: &'static str,
    shapes: [Shape; 2],
    contenders: [Contender; 2],
    /// By how much the work in one request grows.
    work: usize,
}

fn growths() -> [Growth; 6] {
    let [pipelined, multi_get, large] =
        [Workload::Pipelined, Workload::MultiGet, Workload::Large].map(Workload::shape);
    let growth = |name, before, after, work| Growth {
        name,
        shapes: [before, after],
        contenders: [Cacheway; 2],
        work,
    };
    let rules = growth("1,000 to 10,000 rules", pipelined, pipelined, 1);
    [
        growth("32 to 320 clients", pipelined, Shape { clients: 320, ..pipelined }, 1),
        growth("3 to 30 servers", pipelined, Shape { servers: 30, ..pipelined }, 1),
        Growth { contenders: [Cacheway1000Rules, Cacheway10000Rules], ..rules },
        growth("20 to 200 keys a get", multi_get, Shape { keys_per_read: 200, ..multi_get }, 10),
        growth("100 to 1,000 byte values", pipelined, Shape { value_size: 1_000, ..pipelined }, 10),
        growth(
            "64 to 640 KiB values",
            large,
            Shape { value_size: large.value_size * 10, keys: large.keys / 10, ..large },
            10,
        ),
    ]
}

pub fn run(options: &Options) {
    for &protocol in &options.protocols {
        table::begin(
            &format!("{protocol:?}: proxy CPU time for each request"),
            &[
                "From, to",
                "Before, µs",
                "After, µs",
                "Growth",
                "Work grows",
                "twemproxy's growth",
                "To twemproxy after",
            ],
        );
        for Growth { name, shapes, contenders, work } in growths() {
            let [(before, peer_before), (after, peer_after)] = [0, 1].map(|step| {
                let figures =
                    measure(options, protocol, &shapes[step], &[contenders[step], Twemproxy]);
                (1e6 / figures[0].per_cpu_second, 1e6 / figures[1].per_cpu_second)
            });
            table::row(&[
                name,
                &format!("{before:.2}"),
                &format!("{after:.2}"),
                &format!("{:.2}x", after / before),
                &format!("{work}x"),
                &format!("{:.2}x", peer_after / peer_before),
                &format!("{:.2}x", peer_after / after),
            ]);
        }
    }
}
