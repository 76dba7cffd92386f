//! The command table, held against what a real server says of its own commands.

use cacheway_protocol::resp::command;
use cacheway_protocol::{Command, Dialect, Effect, Protocol, Request, Scope};
use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Resp, Server};

use crate::lab::{call, integer, texts};

/// Each command and subcommand of the server: name, arity, flags, first key, last key, step.
fn descriptions(server: &Server) -> Vec<Vec<Resp>> {
    let commands = call(&mut server.client(), "COMMAND");
    let with_subcommands =
        |command: &Resp| [std::slice::from_ref(command), command.items()[9].items()].concat();
    commands
        .items()
        .iter()
        .flat_map(with_subcommands)
        .map(|command| command.items().to_vec())
        .collect()
}

fn keys_of(args: &[&str]) -> Vec<String> {
    command(args, Dialect::default())
        .keys()
        .iter()
        .map(|key| String::from_utf8_lossy(key).into())
        .collect()
}

#[test]
fn every_command_has_the_servers_arity_flags_and_keys() {
    let server = Server::system(Redis);
    let table = Command::all(Protocol::Redis);
    let mut checked = 0;
    for fields in descriptions(&server) {
        let name = fields[0].text();
        let arity = integer(&fields[1]);
        let flags = texts(&fields[2]);
        let has = |flag: &str| flags.iter().any(|given| given == flag);
        let has_keys =
            (integer(&fields[3]) > 0 || has("movablekeys")) && !has("pubsub") && !has("admin");
        let Some(row) = table.iter().find(|row| row.name == name) else {
            // A later Redis has more. Subcommands without keys are their container's business.
            let is_newer =
                !call(&mut server.client(), "INFO server").text().contains("redis_version:7.0.");
            assert!(is_newer || (name.contains('|') && !has_keys), "{name} is missing");
            continue;
        };
        // Redis 7.2 gave these an option.
        assert!(
            i64::from(row.arity) == arity || matches!(row.name, "zrank" | "zrevrank"),
            "the arity of {name}"
        );
        assert_eq!(row.blocks, has("blocking"), "whether {name} blocks");
        assert!(!has("admin") || row.scope == Scope::Refused, "{name} is administrative");
        assert_eq!(
            row.scope == Scope::Keyed || name == "watch",
            has_keys,
            "whether {name} has keys"
        );
        if has_keys && (has("write") || has("readonly")) {
            assert_eq!(row.effect.writes(), has("write"), "whether {name} writes");
        }
        if has_keys && !has("movablekeys") {
            let count = if arity < 0 { 2 - arity } else { arity };
            let numbered: Vec<String> = (0..count).map(|number| format!("arg{number}")).collect();
            let args: Vec<&str> = name
                .split('|')
                .chain(numbered.iter().map(String::as_str))
                .take(count as usize)
                .collect();
            assert_eq!(
                keys_of(&args),
                texts(&server.client().call(&[&["COMMAND", "GETKEYS"], &args[..]].concat())),
                "{name}"
            );
            checked += 1;
        }
    }
    assert!(checked > 130, "only {checked} commands were checked");
}

#[test]
fn keys_whose_places_depend_on_options_are_found() {
    let server = Server::system(Redis);
    for text in [
        "EVAL s 2 a b c",
        "EVALSHA_RO s 1 a b",
        "FCALL f 1 a b",
        "FCALL_RO f 2 a b",
        "LMPOP 2 a b LEFT",
        "BLMPOP 0 2 a b LEFT",
        "ZMPOP 1 a MIN",
        "BZMPOP 0 2 a b MIN",
        "SINTERCARD 2 a b LIMIT 1",
        "ZDIFF 2 a b",
        "ZINTER 2 a b WEIGHTS 1 2",
        "ZUNION 1 a",
        "ZINTERCARD 2 a b",
        "ZUNIONSTORE d 2 a b",
        "ZINTERSTORE d 1 a",
        "ZDIFFSTORE d 2 a b",
        "XREAD COUNT 2 BLOCK 5 STREAMS a b 0 0",
        "XREADGROUP GROUP g c NOACK STREAMS a >",
        "SORT a LIMIT 0 1 STORE d",
        "SORT_RO a ALPHA",
        "GEORADIUS a 0 0 1 km COUNT 1 STORE d",
        "GEORADIUSBYMEMBER a m 1 km STOREDIST d",
        "MIGRATE h 1 a 0 5",
        "MIGRATE h 1 '' 0 5 COPY AUTH p KEYS a b",
    ] {
        let args: Vec<&str> = text.split(' ').map(|word| word.trim_matches('\'')).collect();
        assert_eq!(
            keys_of(&args),
            texts(&server.client().call(&[&["COMMAND", "GETKEYS"], &args[..]].concat())),
            "{text}"
        );
    }
}

#[test]
fn the_miss_of_each_read_is_what_an_empty_server_answers() {
    let server = Server::system(Redis);
    let mut checked = 0;
    for resp3 in [false, true] {
        let mut client = server.client();
        call(&mut client, if resp3 { "HELLO 3" } else { "HELLO 2" });
        for row in Command::all(Protocol::Redis)
            .into_iter()
            .filter(|row| matches!(row.effect, Effect::Read | Effect::Inspect))
        {
            let Some(example) = Request::example(Protocol::Redis, row.name, b"absent") else {
                continue;
            };
            // The miss of MGET is that of one of its keys.
            if row.name == "mget" {
                continue;
            }
            let request = command(&example.args(), Dialect { resp3, database: 0 });
            // Some examples have arguments that make no sense.
            let is_refused = matches!(client.call(&request.args()), Resp::Error(_));
            if let Some(miss) = request.miss()
                && !is_refused
            {
                println!("{}", row.name);
                client.exchange(cacheway_tests::resp(&request.args()), miss.bytes());
                checked += 1;
            }
        }
    }
    assert!(checked > 100, "only {checked} misses were checked");
}
