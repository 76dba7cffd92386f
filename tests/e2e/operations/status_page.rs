//! The status page in headless Chromium. The checks themselves are in `tests/node`.

use std::process::Command;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Proxy, Server, Setup, repository_path};

use super::showcase::Showcase;
use super::support::{AWKWARD, awkward_config, output_of, with_token};

fn browse(scenario: &str, proxy: &Proxy, arguments: &[&str]) {
    let mut node = Command::new("node");
    node.arg("tests/node/status_page.js").current_dir(repository_path("."));
    node.args([scenario, &format!("http://{}/", proxy.config.admin.address())]);
    assert_eq!(output_of(node.args(arguments)), "all checks passed\n");
}

/// With `STATUS_SCREENSHOT=docs/images/status.png`, this also takes the manual's picture.
#[test]
fn live_traffic_is_drawn() {
    let showcase = Showcase::start();
    showcase.under_traffic(|| browse("traffic", &showcase.proxy, &[]));
}

#[test]
fn names_and_keys_stay_text_behind_a_token() {
    let server = Server::start(Memcached);
    let token = "s3cret-é€";
    let config = awkward_config(&server);
    let proxy = Proxy::start_from_text(&with_token(&config, token), config);
    browse("markup", &proxy, &[AWKWARD, token, proxy.config_path().to_str().unwrap()]);
}

#[test]
fn the_policy_allows_nothing_from_outside() {
    let rig = Setup::new(Memcached).start(1);
    let policy = rig.proxy.admin().header("/", "content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'; script-src 'sha256-"), "{policy}");
    assert!(policy.contains("frame-ancestors 'none'") && !policy.contains("unsafe"), "{policy}");
}
