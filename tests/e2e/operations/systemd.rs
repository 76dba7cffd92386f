//! Notices and socket activation, with systemd's own tools but no service manager.

use std::io::ErrorKind;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::thread;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{
    Address, Admin, Client, Endpoint, Listener, PATIENCE, Process, Server, Signal, cacheway,
    wait_until,
};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::support::{ConfigFile, config_before};
use crate::support::assert_served;

const RUNS: usize = 4;

/// Plays systemd's part: holds `sockets` open, and runs the proxy [`RUNS`] times in a row.
fn activate(options: &[&str], sockets: &[&Address], file: &ConfigFile) -> Process {
    let once = r#"LISTEN_PID=$$ exec setpriv --pdeathsig KILL "$0" run "$1""#;
    let mut command = Command::new("systemd-socket-activate");
    for address in sockets {
        command.arg("--listen").arg(address.to_string().trim_start_matches("unix:"));
    }
    command.args(options).args([
        "sh",
        "-c",
        &format!(r#"for _ in $(seq {RUNS}); do sh -c '{once}' "$0" "$1" || exit; done"#),
    ]);
    let mut process = Process::spawn(command.arg(cacheway().get_program()).arg(file.path()));
    process.wait_until_started(|process| {
        process.log().matches("Listening on").count() == sockets.len()
    });
    process
}

/// The proxy that answers a new connection.
fn serving_process(address: &Address) -> Pid {
    let mut client = Client::connect(Memcached, address);
    let line = client.status_of("stats\r\n").expect("an answer on a new connection");
    Pid::from_raw(line.strip_prefix("STAT pid ").unwrap().parse().unwrap())
}

#[test]
fn a_restart_refuses_and_drops_no_connection() {
    let server = Server::start(Memcached);
    let config = config_before(&server)
        .listener("unix", Listener::new(Memcached, "main").at(Endpoint::unix()));
    let addresses = ["app", "unix"].map(|name| config.listeners[name].endpoint.address());
    let file = ConfigFile::new(&config);
    let _manager = activate(&[], &addresses, &file);

    for _ in 1..RUNS {
        let old = serving_process(addresses[0]);
        thread::scope(|scope| {
            for address in addresses.iter().cycle().take(6) {
                scope.spawn(move || {
                    wait_until("the next proxy answers", || serving_process(address) != old)
                });
            }
            kill(old, Signal::SIGTERM).unwrap();
        });
    }
    for address in &addresses {
        assert_served(&mut Client::connect(Memcached, address));
    }
}

#[test]
fn a_passed_socket_waits_for_a_listener_with_its_address() {
    let server = Server::start(Memcached);
    let later = Listener::new(Memcached, "main");
    let config = config_before(&server);
    let address = later.endpoint.address();
    let file = ConfigFile::new(&config);
    let manager = activate(&[], &[address, config.admin.address()], &file);
    let mut waiting = Client::connect(Memcached, address);
    assert_eq!(Admin::at(config.admin.address()).get("/healthz").0, 200);
    manager.wait_for_log(&format!("get no answer address=\"{address}\""));

    file.save(config.clone().listener("later", later.clone()));
    assert_served(&mut waiting);
    assert_eq!(manager.log().matches("get no answer").count(), 1);
}

#[test]
fn a_socket_of_the_wrong_kind_stops_start_up() {
    let server = Server::start(Memcached);
    let endpoint = Endpoint::unix();
    let file = ConfigFile::new(config_before(&server));
    let mut manager = activate(&["--datagram"], &[endpoint.address()], &file);
    let Address::Unix(path) = endpoint.address() else { unreachable!() };
    UnixDatagram::unbound().unwrap().send_to(b"start", path).unwrap();
    assert_eq!(manager.wait_for_exit().code(), Some(1));
    assert!(manager.log().contains("use `ListenStream=`"));
}

#[test]
fn systemd_is_told_of_readiness_reloads_and_stopping() {
    let server = Server::start(Memcached);
    let folder = tempfile::tempdir().unwrap();
    let config = config_before(&server);
    let path = folder.path().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let notice = || {
        let mut buffer = [0; 256];
        let length = loop {
            match socket.recv(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                received => break received.expect("a notice"),
            }
        };
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    };
    let file = ConfigFile::new(&config);
    let mut process = Process::spawn(file.command().env("NOTIFY_SOCKET", &path));
    assert_eq!(notice(), "READY=1\n");
    assert_eq!(Admin::at(config.admin.address()).get("/readyz").0, 200);

    file.save("a file that is refused");
    process.signal(Signal::SIGHUP);
    assert!(notice().starts_with("RELOADING=1\nMONOTONIC_USEC="));
    assert_eq!(notice(), "READY=1\n");

    process.signal(Signal::SIGTERM);
    assert_eq!(notice(), "STOPPING=1\nEXTEND_TIMEOUT_USEC=15000000\n");
    assert!(process.wait_for_exit().success());
}
