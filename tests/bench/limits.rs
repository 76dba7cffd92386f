//! Peak memory against each limit, under a cap, at a load that about fills the limit and at ten times that.
//!
//! Each figure is a new process's peak resident size, less its size at rest, over the limit. The cap is
//! `prlimit --data` on that process alone. It counts address space that was never touched too.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::thread;
use std::time::Duration;

use cacheway_tests::{
    Config, Crowd, Endpoint, KIB, Listener, MIB, Pool, Protocol, Proxy, Server, cacheway_binary,
    resp,
};

use crate::{Options, table};

const LIMIT: usize = 64 * MIB;
const CAP: usize = 4 * LIMIT;
const TARGET: f64 = 1.25;
const LARGE: usize = 1_000_000;

/// How long a load is left to press on the proxy.
const HOLD: Duration = Duration::from_secs(3);

struct Case {
    limit: &'static str,
    /// At ten times the usual.
    load: &'static str,
    is_for_redis_only: bool,
    /// Sets the limit, where that isn't `max_buffered`.
    adjust: fn(Listener) -> Listener,
    /// Takes the multiple of the usual load.
    apply: fn(&Stage, usize),
}

const fn buffers(load: &'static str, apply: fn(&Stage, usize)) -> Case {
    Case { limit: "max_buffered", load, is_for_redis_only: false, adjust: |it| it, apply }
}

const CASES: &[Case] = &[
    buffers("300 clients each pipeline 8 reads of 1 MB, and don't read", unread),
    Case {
        adjust: |listener| listener.at(Endpoint::unix()),
        ..buffers("The same on a Unix socket", unread)
    },
    buffers("300 clients each read 8 keys of 1 MB at once, and don't read", |stage, times| {
        stage.store(LARGE);
        stage.press_with_reads(30 * times, stage.protocol.get(&["k"; 8]));
    }),
    buffers("3,000 clients each pipeline 500 reads of 10 KB, and don't read", |stage, times| {
        stage.store(10_000);
        stage.press_with_reads(300 * times, stage.protocol.get(&["k"]).repeat(500));
    }),
    buffers("600 uploads of 1 MB stall near their end", |stage, times| {
        stage.press(60 * times, &stage.set("k", LARGE)[..LARGE - 100]);
    }),
    buffers("300 clients each send a frozen server 8 values of 256 KiB", |stage, times| {
        stage.server.process.freeze();
        stage.press(30 * times, stage.set("k", 256 * KIB).repeat(8));
        stage.server.process.thaw();
    }),
    Case {
        is_for_redis_only: true,
        ..buffers("300 transactions of 2 MB stay open", |stage, times| {
            stage.press(30 * times, [resp(&["MULTI"]), stage.set("k", LARGE).repeat(2)].concat());
        })
    },
    Case {
        is_for_redis_only: true,
        ..buffers("100 subscribers don't read 10 messages of 1 MB", |stage, times| {
            stage.publish(10 * times, 10);
        })
    },
    Case {
        limit: "limits.unread_requests",
        adjust: |listener| listener.with("limits", "{unread_requests: 64MiB}"),
        ..buffers("A client sends 640 MiB of reads, and doesn't read", |stage, times| {
            stage.store(10_000);
            let get = stage.protocol.get(&["k"]);
            let mebibyte = get.repeat(MIB / get.len());
            let mut client = stage.proxy.client("app");
            let _ = (0..64 * times).try_for_each(|_| client.try_send(&mebibyte));
        })
    },
    Case {
        limit: "limits.unread_replies",
        is_for_redis_only: true,
        adjust: |listener| listener.with("limits", "{unread_replies: 64MiB}"),
        ..buffers("A subscriber doesn't read 640 messages of 1 MB", |stage, times| {
            stage.publish(1, 64 * times);
        })
    },
    Case {
        limit: "limits.value",
        adjust: |listener| listener.with("limits", "{value: 64MiB}"),
        ..buffers("A client sends a value of 600 MB", |stage, times| {
            let size = 60 * times * LARGE;
            let mut client = stage.proxy.client("app");
            client.send(stage.protocol.pick(
                format!("set k 0 0 {size}\r\n"),
                format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${size}\r\n"),
            ));
            let piece = vec![b'v'; LARGE];
            let _ = (0..60 * times).try_for_each(|_| client.try_send(&piece));
            let _ = client.try_send("\r\n");
            let _ = client.read_line();
        })
    },
    Case {
        limit: "A pool's limits.reply",
        is_for_redis_only: true,
        ..buffers("A client reads a list of 600 MB", |stage, times| {
            let mut direct = stage.server.client();
            let element = "v".repeat(LARGE);
            for _ in 0..60 * times {
                direct.call(&["RPUSH", "list", &element]);
            }
            let mut client = stage.proxy.client("app");
            client.send(resp(&["LRANGE", "list", "0", "-1"]));
            // Redis may take longer than one wait to put so much together.
            let line = (0..3).find_map(|_| client.read_line().ok()).expect("a reply");
            assert!(line == "*60" || line.contains("limits.reply"), "{line}");
        })
    },
    Case {
        limit: "A pool's memory",
        adjust: |listener| listener.with("route", "memory"),
        ..buffers("640 MiB of values are stored", |stage, times| stage.churn(times))
    },
    Case {
        limit: "local_cache's size",
        adjust: |listener| {
            listener.with("route", "{local_cache: {route: main, keys: all, ttl: 60s, size: 64MiB}}")
        },
        ..buffers("640 MiB of values are read", |stage, times| stage.churn(times))
    },
];

pub fn run(options: &Options) {
    let folder = tempfile::tempdir().expect("create a folder for the script");
    let capped = folder.path().join("capped");
    let script = format!("#!/bin/sh\nexec prlimit --data={CAP} {:?} \"$@\"\n", cacheway_binary());
    fs::write(&capped, script).expect("write the script");
    fs::set_permissions(&capped, fs::Permissions::from_mode(0o755)).expect("make it a program");

    table::begin(
        "Peak memory over that at rest, as a multiple of a limit of 64 MiB, under a cap of 256 MiB",
        &["Limit", "Ten times the usual load", "Protocol", "Usual", "Ten times", "Target"],
    );
    for case in CASES {
        for &protocol in &options.protocols {
            if case.is_for_redis_only && protocol != Protocol::Redis {
                continue;
            }
            let ratios = [1, 10].map(|times| measure(&capped, case, protocol, times));
            let [usual, tenfold] = ratios.map(|ratio| match ratio {
                Some(ratio) => format!("{ratio:.2}x"),
                None => "failed".to_owned(),
            });
            let is_met = ratios.iter().all(|ratio| ratio.is_some_and(|ratio| ratio <= TARGET));
            let verdict = table::verdict("1.25x", is_met);
            table::row(&[
                case.limit,
                case.load,
                &format!("{protocol:?}"),
                &usual,
                &tenfold,
                &verdict,
            ]);
        }
    }
}

/// `None` if the proxy has died, or doesn't serve afterwards.
fn measure(binary: &Path, case: &Case, protocol: Protocol, times: usize) -> Option<f64> {
    let server = Server::start(protocol);
    let listener = (case.adjust)(Listener::new(protocol, "main"));
    let pool = Pool::new(protocol)
        .servers([server.address()])
        .with("timeout", "60s")
        .with("limits", "{reply: 64MiB}");
    let mut config = Config::default()
        .listener("app", listener)
        .pool("main", pool)
        .pool("memory", Pool::new(protocol).with("memory", "64MiB"));
    config.workers = 2;
    if case.limit == "max_buffered" {
        config.set("max_buffered", "64MiB");
    }
    let stage = Stage { protocol, proxy: Proxy::start_binary(binary, config), server };
    let mut modest = stage.proxy.client("app");
    assert_eq!(modest.get("absent"), Ok(None));
    let usage = stage.proxy.process.usage();
    let at_rest = usage.memory();
    let peak = catch_unwind(AssertUnwindSafe(|| {
        (case.apply)(&stage, times);
        assert_eq!(modest.get_once_served("absent"), Ok(None));
        usage.peak_memory()
    }));
    Some((peak.ok()? - at_rest) as f64 / LIMIT as f64)
}

fn unread(stage: &Stage, times: usize) {
    stage.store(LARGE);
    stage.press_with_reads(30 * times, stage.protocol.get(&["k"]).repeat(8));
}

struct Stage {
    protocol: Protocol,
    proxy: Proxy,
    server: Server,
}

impl Stage {
    fn set(&self, key: &str, size: usize) -> Vec<u8> {
        self.protocol.set(key, &"v".repeat(size))
    }

    fn store(&self, size: usize) {
        self.server.client().exchange(self.set("k", size), self.protocol.stored());
    }

    fn press(&self, clients: usize, request: impl AsRef<[u8]>) -> Crowd {
        let mut crowd = Crowd::connect(self.proxy.address("app"), clients);
        crowd.offer(request);
        thread::sleep(HOLD);
        crowd
    }

    /// Goes on until the proxy has stopped fetching, however slow the machine is.
    fn press_with_reads(&self, clients: usize, request: Vec<u8>) {
        let _crowd = self.press(clients, request);
        let mut modest = self.proxy.client("app");
        let mut fetched = 0;
        while std::mem::replace(&mut fetched, self.server.hits()) != fetched {
            modest.get_once_served("absent").expect("a small read is served");
            thread::sleep(HOLD / 3);
        }
    }

    fn publish(&self, subscribers: usize, messages: usize) {
        let mut crowd = Crowd::connect(self.proxy.address("app"), subscribers);
        crowd.offer(resp(&["SUBSCRIBE", "c"]));
        crowd.read_together("*3\r\n$9\r\nsubscribe\r\n$1\r\nc\r\n:1\r\n");
        let mut publisher = self.server.client();
        let text = "v".repeat(LARGE);
        for _ in 0..messages {
            publisher.call(&["PUBLISH", "c", &text]);
        }
        thread::sleep(HOLD);
    }

    /// Stores and reads new keys, with values from 100 bytes to 16 KiB.
    fn churn(&self, times: usize) {
        let mut client = self.proxy.client("app");
        let mut random = fastrand::Rng::with_seed(1);
        let mut number = 0;
        let mut stored = 0;
        while stored < times * LIMIT {
            let mut writes = Vec::new();
            let mut reads = Vec::new();
            let mut reply = Vec::new();
            for _ in 0..32 {
                let key = format!("key:{number}");
                let value = "v".repeat(random.usize(100..16 * KIB));
                number += 1;
                stored += value.len();
                writes.extend(self.protocol.set(&key, &value));
                reads.extend(self.protocol.get(&[&key]));
                reply.extend(self.protocol.found(&[(key, value)]));
            }
            client.exchange(writes, self.protocol.stored().repeat(32));
            client.exchange(reads, reply);
        }
    }
}
