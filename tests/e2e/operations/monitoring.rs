//! `/metrics` against Prometheus, the dashboard, the alerts and the manual.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Admin, Endpoint, Pool, Process, Proxy, Server, repository_path, wait_until};
use serde_json::Value;
use tempfile::TempDir;

use super::showcase::Showcase;
use super::support::{AWKWARD, awkward_config, output_of, quoted, repository_text};
use crate::invalidation::Topic;
use crate::security::dns::NameServer;
use crate::support::{keys, store_own_names};

/// A real Prometheus, with the shipped alert rules.
struct Prometheus {
    _process: Process,
    endpoint: Endpoint,
    _folder: TempDir,
}

impl Prometheus {
    fn scraping(proxies: &[&Proxy]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let endpoint = Endpoint::ipv4();
        let targets: Vec<_> =
            proxies.iter().map(|proxy| proxy.config.admin.address().to_string()).collect();
        let config = repository_text("deploy/monitoring/prometheus.yaml")
            .replace("15s", "1s")
            .replace(
                "alerts.yaml",
                &format!("{:?}", repository_path("deploy/monitoring/alerts.yaml")),
            )
            .replace(r#"["cacheway:11280"]"#, &format!("{targets:?}"));
        assert!(config.contains(&targets[0]));
        fs::write(folder.path().join("prometheus.yml"), config).unwrap();
        let mut process = Process::spawn(
            Command::new("prometheus")
                .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
                .arg(format!("--web.listen-address={}", endpoint.address()))
                .current_dir(&folder),
        );
        process.wait_until_listening(endpoint.address());
        process.wait_until_started(|_| Admin::at(endpoint.address()).get("/-/ready").0 == 200);
        Self { _process: process, endpoint, _folder: folder }
    }

    #[track_caller]
    fn wait_for_result(&self, query: &str) {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        wait_until(&format!("Prometheus has a result for {query}"), || {
            let answer =
                Admin::at(self.endpoint.address()).json(&format!("/api/v1/query?query={encoded}"));
            !answer["data"]["result"][0].is_null()
        });
    }
}

fn awkward_proxy(server: &Server) -> Proxy {
    let proxy = Proxy::start(awkward_config(server));
    store_own_names(&mut proxy.client(&quoted(&format!("{AWKWARD}listener"))), &keys(AWKWARD, 3));
    proxy
}

/// A `/metrics` page that has every metric.
fn full_page() -> String {
    let mut showcase = Showcase::start();
    let topic = Topic::create();
    let config = &mut showcase.proxy.config;
    config.routes.insert("sessions".into(), "{delete_stream: {route: twice, to: [spare]}}".into());
    config
        .routes
        .insert("twice".into(), "{replicate: {pool: logins, copies: 2, repair: true}}".into());
    let names = NameServer::start();
    config.set("dns", &format!("{{servers: ['{}']}}", names.address));
    config.pools.insert("found".into(), Pool::new(Memcached).with("discover", "{srv: cache.test}"));
    config.set(
        "sources",
        &format!("{{log: {{kafka: {}, route: main, format: keys}}}}", topic.yaml()),
    );
    showcase.proxy.save_config();
    assert_eq!(showcase.proxy.admin().post("/reload", "").0, 200);
    store_own_names(&mut showcase.proxy.client("web"), &keys("session", 1));
    let admin = showcase.proxy.admin();
    assert_eq!(admin.post("/sweep?pool=counters", "").0, 200);
    wait_until("the source has caught up", || {
        !admin.series("cacheway_source_lag_seconds", &[]).is_empty()
    });
    admin.text("/metrics")
}

/// Each metric's name and type.
fn families(page: &str) -> BTreeMap<&str, &str> {
    page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' ')).collect()
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("cacheway_")).collect()
}

#[test]
fn promtool_finds_nothing_wrong() {
    let server = Server::start(Memcached);
    for page in [full_page(), awkward_proxy(&server).admin().text("/metrics")] {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, &page).unwrap();
        output_of(
            Command::new("promtool").args(["check", "metrics"]).stdin(file.reopen().unwrap()),
        );

        let mut seen = BTreeSet::new();
        for (series, _) in page
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '))
        {
            assert!(seen.insert(series), "{series} comes twice");
        }
    }
}

#[test]
fn prometheus_reads_labels_back_and_answers_every_dashboard_query() {
    let server = Server::start(Memcached);
    let showcase = Showcase::start();
    let awkward = awkward_proxy(&server);
    let prometheus = Prometheus::scraping(&[&showcase.proxy, &awkward]);
    let dashboard: Value =
        serde_json::from_str(&repository_text("deploy/monitoring/dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|panel| panel["targets"].as_array());
    let queries: Vec<_> =
        targets.flatten().map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(queries.len() > 20);

    prometheus.wait_for_result("sum(up) == 2");
    showcase.under_traffic(|| {
        for query in queries {
            prometheus.wait_for_result(
                &query.replace("$instance", ".*").replace("$__rate_interval", "1m"),
            );
        }
        prometheus.wait_for_result(r#"ALERTS{alertname="CachewayServerOut", pool="objects"}"#);
        prometheus.wait_for_result(r#"cacheway_route_events_total{event="gutter"} > 0"#);
    });
    let [prefix, route] = [AWKWARD, &format!("{AWKWARD}route")].map(quoted);
    prometheus.wait_for_result(&format!(
        "cacheway_rule_requests_total{{prefix={prefix}, route={route}}} == 3"
    ));
}

/// Process figures come from `/proc`.
#[cfg(target_os = "linux")]
#[test]
fn every_metric_in_the_dashboard_the_alerts_and_the_manual_exists() {
    let page = full_page();
    let existing = metric_names(&page);
    for file in
        ["deploy/monitoring/dashboard.json", "deploy/monitoring/alerts.yaml", "docs/operations.md"]
    {
        let text = repository_text(file);
        let used = metric_names(&text);
        assert!(!used.is_empty() && used.is_subset(&existing), "{file}: {:?}", &used - &existing);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_manual_lists_exactly_the_metrics_that_there_are() {
    let page = full_page();
    let manual = repository_text("docs/metrics.md");
    let rows = manual.lines().filter(|line| line.starts_with("| `cacheway_"));
    let documented: BTreeSet<_> = rows
        .map(|row| row.split('|').map(|cell| cell.trim_matches([' ', '`'])).collect::<Vec<_>>())
        .map(|cells| (cells[1], cells[2]))
        .collect();
    let served: BTreeSet<_> = families(&page).into_iter().collect();
    assert!(
        served == documented,
        "not documented: {:?}\nnot served: {:?}",
        &served - &documented,
        &documented - &served
    );
}

#[test]
fn every_alert_has_a_case_and_advice() {
    let rules = repository_text("deploy/monitoring/alerts.yaml");
    let alerts: Vec<_> =
        rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert!(!alerts.is_empty());
    for file in ["deploy/monitoring/alerts-test.yaml", "docs/operations.md"] {
        let text = repository_text(file);
        for alert in &alerts {
            assert!(text.contains(alert), "{file} lacks {alert}");
        }
    }
}
