//! Running the operator's commands against a proxy.

use cacheway_tests::{Process, Proxy, cacheway};
use serde_json::Value;

pub fn spawn(proxy: &Proxy, words: &[&str]) -> Process {
    let admin = proxy.config.admin.address().to_string();
    Process::spawn(cacheway().args(words).args(["--admin", &admin]))
}

/// The last line that a command which works prints with `--json`.
#[track_caller]
pub fn run(proxy: &Proxy, command: &str, server: &str) -> Value {
    let mut process = spawn(proxy, &[command, server, "--json"]);
    assert!(process.wait_for_exit().success(), "{}", process.log());
    let output = process.log();
    let last = output.lines().rfind(|line| line.starts_with('{'));
    serde_json::from_str(last.expect("a line of JSON")).unwrap()
}

#[track_caller]
pub fn assert_refuses(proxy: &Proxy, command: &str, server: &str, words: &str) {
    let mut process = spawn(proxy, &[command, server]);
    assert!(!process.wait_for_exit().success());
    assert!(process.log().contains(words), "{}", process.log());
}

#[track_caller]
pub fn reload(proxy: &Proxy) {
    proxy.save_config();
    let (status, body) = proxy.admin().post("/reload", "");
    assert_eq!(status, 200, "{body}");
}
