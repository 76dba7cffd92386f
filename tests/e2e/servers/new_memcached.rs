//! What memcached does differently from 1.6.40 on. No such build is packaged for the tests, so these
//! are scripted from its source.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Action, ScriptedServer, Setup, cacheway, hit, run_to_end};

use crate::support::assert_error;

fn newest(word: &str, action: Action) -> ScriptedServer {
    ScriptedServer::start_as("1.6.45", Memcached, word, action)
}

#[test]
fn a_list_of_keys_starts_with_ok() {
    let server = newest("metadump", Action::Reply("OK\r\nkey=user:1 exp=-1\nEND\r\n".into()));
    let rig = Setup::new(Memcached).start_before([server.address()]);
    let admin = rig.proxy.config.admin.address().to_string();
    run_to_end(cacheway().args(["invalidate", "--admin", &admin, "--prefix", "user:"]));
    assert_eq!(rig.proxy.admin().metric("cacheway_server_duration_seconds_count", &[]), 1.0);
}

/// The server closes at a line as short as `mn`, which can lose its answer to `version`.
#[test]
fn a_server_that_hangs_up_before_a_login_is_not_taken_for_twemproxy() {
    let server = ScriptedServer::start_locked();
    let rig = Setup::new(Memcached).start_before([server.address()]);
    let error = format!("{:?}", rig.client().set("auth", "alice wonderland"));
    assert!(error.contains("needs a login"), "{error}");
}

/// The server would run the value as commands.
#[test]
fn an_ms_with_a_flag_that_is_no_letter_is_never_sent() {
    let server = newest("bad", Action::Reply("HD\r\n".into()));
    let rig = Setup::new(Memcached).start_before([server.address()]);
    let mut client = rig.client();
    assert_error("CLIENT_ERROR invalid flag", client.status_of("ms bad 9 !\r\nflush_all\r\n"));
    assert_eq!((client.get("next"), server.times_triggered()), (hit("next"), 0));
}

#[test]
fn me_heeds_b_only_before_another_word() {
    let server = newest("none", Action::Reply(Vec::new()));
    let rig = Setup::new(Memcached).start_before([server.address()]);
    rig.client().exchange("me YSBi b\r\n", "ME YSBi exp=-1\r\n");
}
