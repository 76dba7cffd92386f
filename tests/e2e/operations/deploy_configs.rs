//! The configs in `deploy/` are ones that the proxy accepts, and agree with the files around them.

use std::fs;

use cacheway_tests::{cacheway, run_to_end};

use super::support::{ConfigFile, repository_text};

fn assert_accepted(text: &str) {
    let file = ConfigFile::new(text);
    let output =
        run_to_end(cacheway().arg("check").arg(file.path()).env("CACHEWAY_ADMIN_TOKEN", "token"));
    assert!(output.ends_with(": ok\n"), "{output}");
}

#[test]
fn compose() {
    let config = repository_text("deploy/container/config/cacheway.yaml");
    let compose = repository_text("deploy/container/compose.yaml");
    assert_accepted(&config);
    let lists = config.lines().filter_map(|line| line.split_once("servers: ["));
    let hosts: Vec<_> = lists
        .flat_map(|(_, list)| list.split(", "))
        .filter_map(|server| server.split_once(':'))
        .collect();
    assert!(!hosts.is_empty());
    for (host, _) in hosts {
        assert!(compose.contains(&format!("\n  {host}:")), "compose.yaml has no service {host}");
    }
}

#[test]
fn kubernetes() {
    let token = tempfile::NamedTempFile::new().unwrap();
    fs::write(&token, "token").unwrap();
    for name in ["sidecar", "fleet"] {
        let manifest = repository_text(&format!("deploy/kubernetes/{name}.yaml"));
        let (_, rest) = manifest.split_once("cacheway.yaml: |\n").unwrap();
        let config: Vec<_> = rest.lines().map_while(|line| line.strip_prefix("    ")).collect();
        assert_accepted(
            &config
                .join("\n")
                .replace("/run/secrets/cacheway/token", token.path().to_str().unwrap()),
        );
    }
}

#[test]
fn the_socket_unit_holds_the_packages_listeners() {
    let config = repository_text("deploy/debian/cacheway.yaml");
    let unit = repository_text("deploy/systemd/cacheway.socket");
    let listeners =
        config.lines().filter_map(|line| line.split_once(", address: ")?.1.split(',').next());
    let held: Vec<_> = unit.lines().filter_map(|line| line.strip_prefix("ListenStream=")).collect();
    assert!(!held.is_empty());
    assert_eq!(listeners.collect::<Vec<_>>(), held);
}
