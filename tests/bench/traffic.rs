//! Requests, each with the exact reply that it must get.
//!
//! A key's value is made from the key and never changes. So all bytes can be built beforehand,
//! and checking a reply against its key is one comparison, with no parsing.

use cacheway_tests::{Address, Client, KIB, Protocol};
use fastrand::Rng;

use crate::workload::{SMALL_VALUE, Shape};

const READ_PERCENT: u8 = 95;

/// In bytes. It is small, so that filling doesn't set a proxy's peak memory.
const FILL_BATCH: usize = 8 * KIB;

pub struct Exchange {
    pub request: Vec<u8>,
    pub reply: Vec<u8>,
}

pub struct Traffic {
    protocol: Protocol,
    reads: Vec<Exchange>,
    writes: Vec<Exchange>,
    mix: Mix,
}

enum Mix {
    /// Reads and a few writes, of all keys alike.
    Even,
    /// Indexes into `reads`, repeated to weight them.
    Reads(Vec<usize>),
}

impl Traffic {
    pub fn new(protocol: Protocol, shape: &Shape) -> Self {
        let items: Vec<_> = (0..shape.keys).map(|number| item(number, shape.value_size)).collect();
        let mut random = Rng::with_seed(0);
        let read = |first: usize| {
            // A stride keeps the keys of one request distinct.
            let stride = random.usize(1..=items.len() / shape.keys_per_read);
            let asked: Vec<(&String, &String)> = (0..shape.keys_per_read)
                .map(|step| &items[(first + step * stride) % items.len()])
                .map(|(key, value)| (key, value))
                .collect();
            let keys: Vec<&String> = asked.iter().map(|item| item.0).collect();
            Exchange { request: protocol.get(&keys), reply: protocol.found(&asked) }
        };
        let reads = (0..items.len()).map(read).collect();
        Self { protocol, reads, writes: writes(protocol, &items), mix: Mix::Even }
    }

    /// Reads alone, of the keys with these numbers. One that is listed twice is read twice as often.
    pub fn reading(protocol: Protocol, numbers: &[usize]) -> Self {
        let mut distinct = numbers.to_vec();
        distinct.sort_unstable();
        distinct.dedup();
        let items: Vec<_> = distinct.iter().map(|&number| item(number, SMALL_VALUE)).collect();
        let read = |(key, value): &(String, String)| Exchange {
            request: protocol.get(&[key]),
            reply: protocol.found(&[(key, value)]),
        };
        let index = |number| distinct.partition_point(|other| other < number);
        Self {
            protocol,
            reads: items.iter().map(read).collect(),
            writes: writes(protocol, &items),
            mix: Mix::Reads(numbers.iter().map(index).collect()),
        }
    }

    /// Writes every key through a proxy, which puts it where that proxy will look.
    pub fn fill(&self, proxy: &Address) {
        let mut client = Client::connect(self.protocol, proxy);
        for batch in self.writes.chunks(FILL_BATCH.div_ceil(self.writes[0].request.len())) {
            let requests: Vec<&[u8]> = batch.iter().map(|write| &write.request[..]).collect();
            client.send(requests.concat());
            for write in batch {
                client.expect(&write.reply);
            }
        }
    }

    pub fn pick(&self, random: &mut Rng) -> &Exchange {
        let exchanges = match &self.mix {
            Mix::Reads(indexes) => return &self.reads[indexes[random.usize(..indexes.len())]],
            Mix::Even if random.u8(..100) < READ_PERCENT => &self.reads,
            Mix::Even => &self.writes,
        };
        &exchanges[random.usize(..exchanges.len())]
    }
}

/// The contenders' prefix rules are written to match these.
pub fn key(number: usize) -> String {
    format!("key:{number:06}")
}

fn item(number: usize, value_size: usize) -> (String, String) {
    let key = key(number);
    let value = key.chars().cycle().take(value_size).collect();
    (key, value)
}

fn writes(protocol: Protocol, items: &[(String, String)]) -> Vec<Exchange> {
    let write = |(key, value): &(String, String)| Exchange {
        request: protocol.set(key, value),
        reply: protocol.stored().into(),
    };
    items.iter().map(write).collect()
}
