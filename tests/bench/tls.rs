//! What TLS toward clients costs the proxy in CPU time, once connections are open.
//!
//! The load speaks no TLS, so a second Cacheway, on the load's core, is its tunnel. Plain traffic
//! takes a tunnel too. There is one client, so that both get the same batches: with many, their
//! timing changes how many requests share a system call, and that outweighs the encryption.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use cacheway_tests::{Config, Listener, Pool, Protocol, Server, run_to_end};

use crate::contender::{LISTENER, Running, config, pool};
use crate::load::Load;
use crate::traffic::Traffic;
use crate::workload::{Shape, Workload};
use crate::{Options, table};

pub fn run(options: &Options) {
    table::begin(
        "TLS toward one client: the proxy's CPU time for each request",
        &["Protocol", "Workload", "Plain µs", "TLS µs", "Ratio"],
    );
    let folder = tempfile::tempdir().expect("create a folder for the certificate");
    make_certificate(folder.path());
    for &protocol in &options.protocols {
        for (name, workload) in [
            ("1 deep", Workload::Unpipelined),
            ("16 deep", Workload::Pipelined),
            ("64 KiB values", Workload::Large),
        ] {
            let shape = Shape { name, clients: 1, ..workload.shape() };
            let [plain, secured] = measure(options, protocol, &shape, folder.path());
            table::row(&[
                &format!("{protocol:?}"),
                shape.name,
                &format!("{plain:.2}"),
                &format!("{secured:.2}"),
                &format!("{:.2}x", secured / plain),
            ]);
        }
    }
    println!("\nOne client shares no system calls, so these costs exceed the other tables'.");
}

/// CPU microseconds for each request, without TLS and with it, from interleaved rounds.
fn measure(options: &Options, protocol: Protocol, shape: &Shape, folder: &Path) -> [f64; 2] {
    let servers = Server::start_many(protocol, 3);
    let traffic = Traffic::new(protocol, shape);
    let cert = folder.join("cert.pem");
    let key = folder.join("key.pem");
    let mut sides = [false, true].map(|is_secured| {
        let mut listener = Listener::new(protocol, "main");
        let mut way_in = Pool::new(protocol).servers([listener.endpoint.address()]);
        if is_secured {
            listener = listener.with("tls", &format!("{{cert: {cert:?}, key: {key:?}}}"));
            way_in = way_in.with("tls", &format!("{{ca: {cert:?}}}"));
        }
        let measured = Config::default().listener(LISTENER, listener);
        let proxy =
            Running::cacheway(measured.pool("main", pool(protocol, &servers)), options.proxy_core);
        let tunnel =
            Running::cacheway(config(protocol, "main").pool("main", way_in), options.load_core);
        let load = Load::warmed_up(&tunnel.address, shape, &traffic);
        Side { cpu_before: proxy.usage.cpu_time(), requests: 0, load, _tunnel: tunnel, proxy }
    });
    for _ in 0..options.rounds.get() {
        for side in &mut sides {
            side.requests += side.load.run(options.length() / 4).len();
        }
    }
    sides.each_ref().map(|side| {
        (side.proxy.usage.cpu_time() - side.cpu_before).as_secs_f64() * 1e6 / side.requests as f64
    })
}

struct Side<'a> {
    cpu_before: Duration,
    requests: u64,
    load: Load<'a>,
    _tunnel: Running,
    proxy: Running,
}

/// Self-signed, and not marked as an authority, which no server's own certificate may be.
fn make_certificate(folder: &Path) {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
        -subj /CN=benchmark -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
        -keyout key.pem -out cert.pem";
    run_to_end(Command::new("openssl").args(arguments.split(' ')).current_dir(folder));
}
