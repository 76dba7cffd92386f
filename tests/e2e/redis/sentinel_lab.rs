//! A real sentinel.

use cacheway_tests::{Address, Endpoint, Process, Protocol, Release};

pub struct Sentinel {
    pub process: Process,
    pub endpoint: Endpoint,
    _folder: tempfile::TempDir,
}

impl Sentinel {
    pub fn start(endpoint: Endpoint, settings: &str) -> Sentinel {
        let folder = tempfile::tempdir().unwrap();
        let address = endpoint.address().tcp();
        let file = format!("bind {}\nport {}\n{settings}", address.ip(), address.port());
        std::fs::write(folder.path().join("sentinel.conf"), file).unwrap();
        let mut process = Process::spawn(
            Release::Default(Protocol::Redis)
                .command()
                .args(["sentinel.conf", "--sentinel"])
                .current_dir(&folder),
        );
        process.wait_until_listening(endpoint.address());
        Sentinel { process, endpoint, _folder: folder }
    }

    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }
}

/// The line of a sentinel's config that has it watch `master`.
pub fn monitor(name: &str, master: &Address, quorum: usize) -> String {
    format!("sentinel monitor {name} 127.0.0.1 {} {quorum}\n", master.tcp().port())
}
