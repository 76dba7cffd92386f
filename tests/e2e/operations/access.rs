//! Who may use the admin calls that change things or show keys.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Admin, Proxy, Rig, Server, Setup};

use super::support::{ConfigFile, config_before, start, with_token};

const TOKEN: &str = "s3cret-é";

/// Panics unless every guarded call gets `refusal` and has no effect, while the others still work.
#[track_caller]
fn assert_refused(admin: &Admin, refusal: u16) {
    let statuses = [
        admin.get("/config").0,
        admin.get("/explain?command=get&key=a").0,
        admin.get("/hot-keys").0,
        admin.post("/invalidate", r#"{"keys": ["a"]}"#).0,
        admin.post("/reload", "").0,
        admin.post("/flush?server=a", "").0,
        admin.post("/drain?server=a", "").0,
        admin.post("/undrain?server=a", "").0,
        admin.post("/forget?server=a", "").0,
    ];
    assert_eq!(statuses, [refusal; 9]);
    for path in ["/", "/metrics", "/healthz", "/readyz", "/status", "/routes"] {
        assert!(!admin.text(path).contains(TOKEN));
    }
}

#[track_caller]
fn assert_allowed(admin: &Admin) {
    assert!(admin.text("/explain?command=get&key=a").contains("pool main"));
    assert_eq!(admin.json("/config")["listeners"]["app"]["route"], "main");
    assert_eq!(admin.post("/reload", "").0, 200);
}

fn bearing<'a>(admin: Admin<'a>, token: &str) -> Admin<'a> {
    admin.with_header("Authorization", &format!("Bearer {token}"))
}

fn rig() -> Rig {
    Setup::new(Memcached).start(1)
}

#[test]
fn a_token_is_required_once_it_is_set() {
    let server = Server::start(Memcached);
    let config = config_before(&server);
    let proxy = Proxy::start_from_text(&with_token(&config, TOKEN), config);
    assert_refused(&proxy.admin(), 401);
    assert_eq!(proxy.admin().header("/config", "www-authenticate").as_deref(), Some("Bearer"));
    for wrong in
        ["", "Bearer", "Bearer ", "Bearer s3cret-", "Bearer s3cret-éé", "Basic s3cret-é", TOKEN]
    {
        assert_refused(&proxy.admin().with_header("Authorization", wrong), 401);
    }
    assert_refused(&bearing(proxy.admin(), TOKEN).with_header("Origin", "http://other.test"), 403);
    assert_eq!(proxy.admin().metric("cacheway_config_reloads_total", &[]), 0.0);

    assert_allowed(&bearing(proxy.admin(), TOKEN).with_header("Host", "cache.test"));
    assert_allowed(&proxy.admin().with_header("Authorization", &format!("bearer {TOKEN}")));
    assert_eq!(bearing(proxy.admin(), TOKEN).json("/config")["admin"]["token"], "<hidden>");
}

#[test]
fn a_reload_replaces_the_token_and_dropping_the_section_does_not_lift_it() {
    let server = Server::start(Memcached);
    let config = config_before(&server);
    let file = ConfigFile::new(with_token(&config, "old"));
    let _process = start(&mut file.command());
    let admin = || Admin::at(config.admin.address());
    let wait_for_reload =
        |generation| admin().wait_for_metric("cacheway_config_generation", &[], generation);

    file.save(with_token(&config, "new"));
    wait_for_reload(2);
    assert_refused(&bearing(admin(), "old"), 401);
    assert_eq!(bearing(admin(), "new").get("/config").0, 200);

    file.save(config.to_string().replace("admin:", "# admin:"));
    wait_for_reload(3);
    assert_refused(&admin(), 403);
}

#[test]
fn beyond_loopback_there_is_no_way_in_without_a_token() {
    let server = Server::start(Memcached);
    let config = config_before(&server);
    let address = config.admin.address();
    let open = |text: String| {
        text.replace(&address.to_string(), &format!("0.0.0.0:{}", address.tcp().port()))
    };
    let file = ConfigFile::new(open(config.to_string()));
    let _process = start(&mut file.command());
    assert_refused(&Admin::at(address), 403);

    // The port stays where it is until a restart, whatever the file says.
    file.save(&config);
    Admin::at(address).wait_for_metric("cacheway_config_needs_restart", &[], 1);
    assert_refused(&Admin::at(address), 403);

    file.save(open(with_token(&config, TOKEN)));
    Admin::at(address).wait_for_metric("cacheway_config_needs_restart", &[], 0);
    assert_allowed(&bearing(Admin::at(address), TOKEN));
}

#[test]
fn pages_on_other_origins_are_refused() {
    let Rig { proxy, .. } = &rig();
    let own = format!("http://{}", proxy.config.admin.address());
    for origin in
        ["http://other.test", "null", "http://127.0.0.1", &format!("{own}.other.test"), "é"]
    {
        assert_refused(&proxy.admin().with_header("Origin", origin), 403);
    }
    for site in ["cross-site", "same-site"] {
        assert_refused(&proxy.admin().with_header("Sec-Fetch-Site", site), 403);
    }
    assert_eq!(proxy.admin().metric("cacheway_config_reloads_total", &[]), 0.0);
    assert_eq!(proxy.admin().header("/status", "access-control-allow-origin"), None);
    assert_allowed(
        &proxy.admin().with_header("Origin", &own).with_header("Sec-Fetch-Site", "same-origin"),
    );
    assert_allowed(&proxy.admin().with_header("Sec-Fetch-Site", "none"));
}

/// Any site can make a name of its own resolve to 127.0.0.1.
#[test]
fn without_a_token_the_host_must_not_be_a_name() {
    let Rig { proxy, .. } = &rig();
    for host in ["other.test:80", "localhost.other.test", "127.0.0.1.other.test", "[", ""] {
        let admin = proxy.admin().with_header("Host", host);
        assert_refused(&admin.with_header("Origin", &format!("http://{host}")), 403);
    }
    for host in ["localhost", "LOCALHOST:8080", "127.0.0.1", "[::1]:80"] {
        assert_allowed(&proxy.admin().with_header("Host", host));
    }
}

#[test]
fn mistaken_calls_are_told_what_is_wrong() {
    let Rig { proxy, .. } = &rig();
    let admin = proxy.admin();
    assert_eq!(admin.get("/reload").0, 405);
    assert_eq!(admin.header("/reload", "allow").as_deref(), Some("POST"));
    for (query, complaint) in [
        ("", "`command` is missing"),
        ("command=get", "`key` is missing"),
        ("command=gte&key=%ff%", "did you mean `get`"),
        ("command=get&key=a&listener=ap", "did you mean `app`"),
    ] {
        let (status, message) = admin.get(&format!("/explain?{query}"));
        assert!(status == 400 && message.contains(complaint), "{query}: {status} {message}");
    }
}
