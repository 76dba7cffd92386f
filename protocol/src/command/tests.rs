//! Each row's facts agree with each other. End-to-end tests hold the rows to a real server.

use super::*;

fn rows() -> impl Iterator<Item = &'static Command> {
    [Protocol::Memcached, Protocol::Redis].into_iter().flat_map(Command::all)
}

fn implies(condition: bool, consequence: bool) -> bool {
    !condition || consequence
}

/// The rules that `row` breaks.
fn faults(row: &Command) -> Vec<&'static str> {
    let is_redis = row.protocol == Protocol::Redis;
    let is_keyed = row.scope == Scope::Keyed;
    let is_routed = is_keyed || row.class != Class::Other;
    let writes = row.effect.writes();
    let known = row.options.map_or(&[][..], |options| options.known);
    let has = |role| known.iter().any(|&(_, found)| found == role);
    let is_there = |position: u8| usize::from(position) < row.least_arguments();
    let is_lower_case = |name: &str| name == name.to_ascii_lowercase();

    let keys_fit = match row.keys {
        Keys::None => !is_keyed,
        Keys::At(at) | Keys::Counted(at) => at > 0 && is_there(at),
        Keys::Range { first, last, step } if last < 0 => {
            first > 0 && step > 0 && is_there(first + last.unsigned_abs() - 1)
        }
        Keys::Range { first, last, step } => first > 0 && step > 0 && is_there(last.unsigned_abs()),
        Keys::FirstAndCounted => is_there(2),
        Keys::Streams => has(Role::KeysFollow),
        Keys::FirstAndDestination | Keys::Sort => is_there(1) && has(Role::Destination),
        Keys::Migrate => is_there(3) && has(Role::KeysFollow),
    };
    let expiry_fits = match row.expiry {
        ExpiryAt::Nowhere => !matches!(row.effect, Effect::Replace | Effect::Retime),
        ExpiryAt::Missing => is_redis && row.effect == Effect::Update,
        ExpiryAt::Word(_) => !is_redis && !row.syntax.is_meta() && writes,
        ExpiryAt::MetaFlags => row.syntax.is_meta(),
        ExpiryAt::Option => has(Role::Time(PX)),
        ExpiryAt::BeforeValue(_) => row.arity == 4 && row.effect == Effect::Replace,
        ExpiryAt::AfterKey(_) => is_there(2) && row.effect == Effect::Retime,
        ExpiryAt::BeforeDump => is_there(3) && has(Role::AbsoluteTime),
        ExpiryAt::NeverForValues => row.merge == Some(Merge::Unanimous),
        ExpiryAt::NeverForKey => row.arity == 2 && row.effect == Effect::Retime,
    };
    let varies_fits = match row.varies {
        Varies::Never => true,
        Varies::With(role, effect) | Varies::Without(role, effect) => {
            has(role) && effect != row.effect
        }
        Varies::WithAnyOption(effect)
        | Varies::WithNoOption(effect)
        | Varies::WithMoreThanTime(effect) => row.options.is_some() && effect != row.effect,
    };
    // A plain command is decoded without a look at its options, if it has at most two arguments.
    let needs_no_look = row.varies == Varies::Never || row.options.is_some_and(|it| it.from >= 3);
    let walks = row.absent == Absent::EmptyScan || row.verb == Some(Verb::Scan);
    let flushes = matches!(row.verb, Some(Verb::FlushAll | Verb::FlushDb));

    let rules = [
        (
            "names are in lower case",
            is_lower_case(row.name) && known.iter().all(|(name, _)| is_lower_case(name)),
        ),
        ("Redis's commands alone are RESP", is_redis == (row.syntax == Syntax::Resp)),
        (
            "a session's commands alone have a verb",
            row.verb.is_some() == (row.scope == Scope::Session),
        ),
        (
            "a routed command's class follows its effect",
            implies(is_routed, writes != (row.class == Class::Read)),
        ),
        ("keys are among the least arguments", implies(is_redis, keys_fit)),
        ("only a keyed command has an operation", implies(row.operation.is_some(), is_keyed)),
        (
            "every keyed Memcached command has an operation",
            implies(is_keyed && !is_redis, row.operation.is_some()),
        ),
        ("a subcommand is among the least arguments", row.subcommands.is_empty() || is_there(1)),
        ("only a routed command has keys", implies(row.keys != Keys::None, is_routed)),
        (
            "options start after the least arguments at most",
            row.options.is_none_or(|it| row.arity < 0 && is_there(it.from - 1)),
        ),
        ("the effect varies by options that are listed", varies_fits),
        ("the expiry time is where it can be", expiry_fits),
        (
            "a plain command has one key and one effect",
            implies(
                row.is_plain,
                is_keyed && row.keys == Keys::At(1) && row.merge.is_none() && needs_no_look,
            ),
        ),
        ("what blocks has a timeout", row.blocks == row.timeout.is_some()),
        (
            "a timeout option is listed",
            (row.timeout == Some(TimeoutAt::Option)) == has(Role::Timeout),
        ),
        (
            "a database option is listed",
            (row.other_database == Some(DatabaseAt::Option)) == has(Role::Database),
        ),
        ("a walk has a cursor", row.cursor.is_some() == walks && row.cursor.is_none_or(is_there)),
        (
            "what only one server knows is volatile",
            implies(row.cursor.is_some() || row.uses_cas || row.code.is_some(), row.is_volatile),
        ),
        (
            "code can reach any key, and fail midway",
            implies(
                row.code.is_some(),
                row.reaches_other_keys && row.on_refusal == OnRefusal::PartlyWritten,
            ),
        ),
        (
            "a flush reaches every key, and is not repeated",
            implies(flushes, row.reaches_other_keys && row.effect == Effect::Update),
        ),
        (
            "only a value's writer drops the old one",
            implies(row.on_refusal == OnRefusal::DroppedIfNoRoom, row.syntax.has_value()),
        ),
        ("an add is conditional", implies(row.adds, row.effect == Effect::Update)),
        ("a fetch is a plain read", implies(row.fetches_value, row.effect == Effect::Read)),
        (
            "a retiming read has a time",
            implies(row.reads_as_it_retimes, row.expiry != ExpiryAt::Nowhere),
        ),
        (
            "a part has a miss of its own",
            implies(is_redis && row.merge.is_some(), row.absent != Absent::Unknown),
        ),
        (
            "retrievals alone merge values",
            (row.syntax == Syntax::Retrieval) == (row.merge == Some(Merge::Values)),
        ),
    ];
    rules.into_iter().filter(|(_, holds)| !holds).map(|(rule, _)| rule).collect()
}

#[test]
fn every_row_is_consistent() {
    for row in rows() {
        assert_eq!(faults(row), [""; 0], "{}", row.name);
    }
}

#[test]
fn a_row_with_one_wrong_fact_is_caught() {
    let row = |name: &str| find_redis(name.as_bytes()).unwrap();
    let wrong = [
        Command { cursor: None, ..*row("sscan") },
        Command { is_volatile: false, ..*row("sscan") },
        Command { timeout: None, ..*row("blpop") },
        Command { arity: -2, ..*row("eval") },
        Command { arity: -2, ..*row("blpop") },
        Command { options: None, ..*row("set") },
        Command { is_plain: true, ..*row("getex") },
        Command { expiry: ExpiryAt::Nowhere, ..*row("setex") },
        Command { verb: None, ..*row("ping") },
        Command { reaches_other_keys: false, ..*row("flushdb") },
        Command { is_volatile: false, ..memcached::GETS },
    ];
    for row in wrong {
        assert!(!faults(&row).is_empty(), "{row:?}");
    }
}

/// A second row of the same name would never be found.
#[test]
fn every_row_is_found_by_its_name() {
    for row in rows() {
        let name = row.name.to_uppercase();
        let found = match (row.protocol, name.split_once('|')) {
            (Protocol::Memcached, _) => find_memcached(row.name.as_bytes()),
            (Protocol::Redis, None) => find_redis(name.as_bytes()),
            (Protocol::Redis, Some((container, name))) => {
                let container = find_redis(container.as_bytes()).unwrap();
                assert_eq!(container.scope, Scope::Container);
                find_subcommand(container, name.as_bytes())
            }
        };
        assert!(found.is_some_and(|found| found.is(row)), "{name}");
    }
    assert!(find_redis(b"object|encoding").is_none());
}
