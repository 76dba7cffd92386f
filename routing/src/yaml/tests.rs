use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU32;

use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::*;

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Sample {
    name: Option<String>,
    port: u16,
    share: f64,
    enabled: bool,
    copies: Option<NonZeroU32>,
    timeout: Option<Span>,
    size: Option<Size>,
    even: Vec<Even>,
    protocol: Option<Protocol>,
    step: Option<Step>,
    rules: BTreeMap<String, String>,
    routes: Vec<Route>,
    nested: Vec<Sample>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Protocol {
    Memcached,
    Redis,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Step {
    Reject(String),
    Discard {},
    Rewrite { route: Box<Route>, prefix: String },
}

#[derive(Debug, PartialEq)]
enum Route {
    Named(String),
    Step(Step),
}

impl<'de> Deserialize<'de> for Route {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct NameOrMap;
        impl<'de> Visitor<'de> for NameOrMap {
            type Value = Route;
            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a route")
            }
            fn visit_str<E>(self, name: &str) -> Result<Route, E> {
                Ok(Route::Named(name.to_owned()))
            }
            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Route, A::Error> {
                Step::deserialize(MapAccessDeserializer::new(map)).map(Route::Step)
            }
        }
        deserializer.deserialize_any(NameOrMap)
    }
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(try_from = "u8")]
struct Even(u8);

impl TryFrom<u8> for Even {
    type Error = &'static str;
    fn try_from(number: u8) -> Result<Self, Self::Error> {
        if number.is_multiple_of(2) { Ok(Self(number)) } else { Err("odd") }
    }
}

fn parse(bytes: impl AsRef<[u8]>) -> Result<Document, Problem> {
    Document::parse(bytes.as_ref(), &|name| (name == "PORT").then(|| "11211".to_owned()))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Sample, Problem> {
    parse(bytes)?.read()
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, position: &str, words: &str) {
    let shown = read(bytes).unwrap_err().render("f", "error");
    assert!(shown.starts_with(&format!("f:{position}")) && shown.contains(words), "{shown}");
}

#[test]
fn a_file_loads_however_it_was_saved() {
    let clean = "name: café 🦀\nport: 1\n";
    let marked = format!("\u{FEFF}{clean}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let files: [Vec<u8>; 10] = [
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        marked.into(),
        clean.replace('\n', "\r\n").into(),
        format!("# note\n---\n{clean}...\n").into(),
        format!("%YAML 1.2\n---\n{clean}---\n").into(),
        clean.trim_end().replace(": ", ":\t").into(),
        "{\n\t\"name\": \"caf\\u00e9 🦀\",\n\t\"port\":1\n}".into(),
    ];
    let expected = Sample { name: Some("café 🦀".to_owned()), port: 1, ..Sample::default() };
    for file in files {
        assert_eq!(read(&file).as_ref(), Ok(&expected), "{}", file.escape_ascii());
    }
}

#[test]
fn spellings_that_mean_the_same() {
    for (text, plain) in [
        ("protocol: Memcached", "protocol: memcached"),
        ("step: {REJECT: x}", "step: {reject: x}"),
        ("enabled: YES\nnested: [{enabled: Off}]", "enabled: true\nnested: [{}]"),
        ("port: ${PORT}\nenabled: ${UNSET:-on}", "port: 11211\nenabled: true"),
        ("{share: \"${PORT}\", size: '${PORT}'}", "{share: 11211.0, size: 11211B}"),
        ("rules:\neven:\nname: ~", "{}"),
        ("routes:\n- discard:", "routes: [{discard: {}}]"),
        ("name: >-\n  a\n  b", "name: a b"),
        ("&k name: &v x\nrules: {*k : *v}", "name: x\nrules: {name: x}"),
        (
            "nested: [&a {even: &b []}, *a, {even: *b}, {port: 1}]",
            "nested: [{}, {}, {}, {port: 1}]",
        ),
        (
            "nested:\n- &a {port: 1, name: a}\n- &b\n  port: 2\n  <<: *a\n- <<: [*b, *a, {share: 3}]",
            "nested: [{port: 1, name: a}, {port: 2, name: a}, {port: 2, name: a, share: 3}]",
        ),
    ] {
        assert_eq!(read(text), Ok(read(plain).unwrap()), "{text}");
    }
}

#[test]
fn text_stays_as_written() {
    for text in ["007", "1e3", "0x10", "1.50", "true", "+1", "é", "x at line 9 column 9"] {
        let sample = read(format!("routes: [rewrite: {{route: {text}, prefix: {text}}}]")).unwrap();
        let route = Box::new(Route::Named(text.to_owned()));
        assert_eq!(sample.routes, [Route::Step(Step::Rewrite { route, prefix: text.to_owned() })]);
    }
    let rules = read("rules:\n  1: ~\n  01: null\n  ~: ''\n  '<<': a\n  ${PORT}: $${PORT}");
    let expected = [("1", "~"), ("01", "null"), ("~", ""), ("<<", "a"), ("${PORT}", "${PORT}")];
    assert_eq!(
        rules.unwrap().rules,
        expected.map(|(key, value)| (key.into(), value.into())).into()
    );
    for (written, text) in [("'~'", "~"), ("\"\"", ""), ("|-\n  null", "null"), ("${X:-}", "")] {
        assert_eq!(read(format!("name: {written}")).unwrap().name.as_deref(), Some(text));
    }
}

#[test]
fn unreadable_bytes_name_the_cause() {
    for (bytes, position, words) in [
        (&b"port: 1\r\nname: caf\xE9"[..], "2:10:", "legacy code page"),
        (b"\xFF\xFEa\0b", "1:2:", "cut short"),
        (b"\xFF\xFE\0\0a\0\0\0", "1:1:", "UTF-32"),
        (b"name: \x1B[2J", "1:7:", "U+001B"),
    ] {
        assert_refused(bytes, position, words);
    }
}

#[test]
fn malformed_files_name_the_cause() {
    for (text, position, words) in [
        ("", "1:1:", "empty"),
        ("# note\n---\n", "1:1:", "empty"),
        ("rules:\n\ta: b", "2:1:", "indented with a tab"),
        ("rules:\n  a: b\n  \tc: d", "3:3:", "indented with a tab"),
        ("```yaml\nport: 1\n```\n", "1:1:", "Markdown code fence"),
        ("port: 1\n```\n", "2:1:", "Markdown code fence"),
        ("port: 1\n---\nport: 2", "3:1:", "second YAML document"),
        ("# note:\u{A0}a\nport:\u{A0}1\nname: a", "2:6:", "no-break space"),
        ("port:\u{A0}1\n# note\nname: a", "1:6:", "no-break space"),
        ("rules:\n\u{A0} a: b\n  c: d", "2:1:", "no-break space"),
        ("name: 'a:\u{A0}b'\nport: 1: 2", "2:8:", "quote text that holds"),
        ("port: 1\nname: a\n'port': 2", "3:1:", "`port` is already set on line 1"),
        ("rules: {a: ${PORT}}", "1:12:", "needs quotes"),
        ("even: [2, ${X:-4}]", "1:11:", "needs quotes"),
        ("port: 1\nname: a${X}", "2:7:", "`X` isn't set"),
        ("name: a: b", "1:8:", "quote text that holds"),
        ("name: \"a\nport: 1", "2:8:", "closing quote"),
        ("name: *a", "1:7:", "unknown anchor"),
        ("nested: &a [*a]", "1:9:", "alias of itself"),
        ("a: &x 1\nb: &x 2\nc: *x\nd: &y [3]", "2:4:", "`x` is already used on line 1"),
        ("name: !secret a", "1:7:", "tags aren't supported"),
        ("name: &a !secret [a]", "1:7:", "tags aren't supported"),
        ("name: !!str a", "1:7:", "tags aren't supported"),
        ("name: {{ name }}", "1:8:", "a key must be text"),
        ("[a]: b", "1:1:", "a key must be text"),
        ("rules:\n  <<: base", "2:3:", "can only merge maps"),
    ] {
        assert_refused(text, position, words);
    }
}

#[test]
fn wrong_values_are_pointed_at() {
    for (text, position, words) in [
        ("- a", "1:1:", "expected a map, found a list"),
        ("port: 1\ntimeuot: 1s", "2:1:", "unknown key `timeuot`\n  hint: did you mean `timeout`?"),
        ("{name:secret}", "1:2:", "`name:` needs a space"),
        ("\"\\e[2J\": 1", "1:1:", "`\\u{1b}[2J`"),
        ("protocol: memcache", "1:11:", "did you mean `memcached`?"),
        ("protocol: http", "1:11:", "use one of `memcached`, `redis`"),
        ("port: 70000", "1:7:", "at most 65535, found 70000"),
        ("port: -1", "1:7:", "at least 0"),
        ("port:", "1:6:", "expected a whole number, found nothing"),
        ("copies: 0", "1:9:", "expected a number other than 0, found 0"),
        ("{name: é, enabled: 1}", "1:20:", "expected true or false, found `1`"),
        ("timeout: 500", "1:10:", "`500ms` or `500s`"),
        ("size: []", "1:7:", "expected a size"),
        ("name: {}", "1:7:", "expected text, found a map"),
        ("even: 2", "1:7:", "expected a list, found a single value"),
        ("even:\n  - 2\n  - \"\\x33\"", "3:5:", "odd"),
        ("step: reject", "1:7:", "write `{reject: ...}`"),
        ("step: {}", "1:7:", "exactly one key, found an empty map"),
        ("step:\n  rewrite:\n  prefix: a", "3:3:", "`prefix` is a second"),
        ("routes: [{}]", "1:10:", "exactly one key, found an empty map"),
        ("routes: [{reject: a, discard: }]", "1:22:", "`discard` is a second"),
        ("routes: [[a]]", "1:10:", "expected a route, found a list"),
        ("routes: [rejcet: a]", "1:10:", "did you mean `reject`?"),
        ("routes:\n- rewrite:\n    route: a", "3:5:", "the key `prefix` is missing"),
        ("routes:\n- rewrite:\n    route: {discard: {x: 1}}", "3:23:", "nothing can be set"),
        ("rules: &a {port: x}\nnested: [{<<: *a}]", "1:18:", "found `x`"),
    ] {
        assert_refused(text, position, words);
    }
}

#[test]
fn limits_hold() {
    let chain = |links, first: &str, link: fn(usize) -> String| {
        let rest = (1..=links).map(|at| format!("a{at}: &a{at} [{}]\n", link(at - 1)));
        format!("a0: &a0 {first}\n{}", rest.collect::<String>())
    };
    let ninefold = |before| format!("*a{before},").repeat(9);
    for (text, words) in [
        ("#".repeat(MAX_BYTES + 1), "larger than the limit of 8 MiB"),
        ("[".repeat(MAX_BYTES), "more than 100 levels"),
        (format!("[{}]", "a,".repeat(4_000_000)), "more than 1000000 values"),
        ("- ".repeat(10_000), "more than 100 levels"),
        (chain(100, "x", |before| format!("*a{before}")), "more than 100 levels"),
        (chain(50, "x", ninefold), "expands to more than"),
        (chain(4, &"x".repeat(100_000), ninefold), "expands to more than"),
    ] {
        assert_refused(text, "", words);
    }
    let deepest = format!("{}{{}}{}", "{nested: [".repeat(49), "]}".repeat(49));
    assert!(read(deepest).is_ok() && parse("- ".repeat(limits::MAX_DEPTH)).is_ok());
}

#[test]
fn every_entry_of_a_large_map_can_be_pointed_at() {
    let rules: String = (0..10_000).map(|number| format!("  {number}: pool\n")).collect();
    let document = parse(format!("rules:\n{rules}")).unwrap();
    assert_eq!(document.read::<Sample>().unwrap().rules.len(), 10_000);
    for number in 0..10_000 {
        let path = Path::root().key("rules").key(number.to_string());
        assert_eq!(document.problem(&path, "unused").line, number + 2);
    }
}

#[test]
fn paths_lead_to_values_and_keys() {
    let document = parse("pools:\n  users:\n    servers: [a, {b: c}]\n  other: {}").unwrap();
    let pools = Path::root().key("pools");
    let servers = pools.key("users").key("servers");
    for (path, shown, value, key) in [
        (Path::root(), "", (1, 1), (1, 1)),
        (pools.key("other"), "pools.other", (4, 10), (4, 3)),
        (servers.index(0), "pools.users.servers[0]", (3, 15), (3, 15)),
        (servers.index(1).key("B"), "pools.users.servers[1].B", (3, 22), (3, 19)),
        (servers.index(2).index(0), "pools.users.servers[2][0]", (3, 14), (3, 5)),
    ] {
        let problems = [document.problem(&path, ""), document.problem_at_key(&path, "")];
        assert_eq!(problems.map(|it| (it.line, it.column)), [value, key], "{path}");
        assert_eq!(path.to_string(), shown);
    }
}

/// A probe that lost its place would make `serde_yaml` panic, or build a different tree.
#[test]
fn any_mix_of_tokens_loads_in_the_parsers_own_shape_or_is_refused() {
    fn same_shape(node: &YamlNode, value: &serde_yaml::Value) -> bool {
        use serde_yaml::Value::{Mapping, Sequence};
        match (&node.content, value) {
            (node::Content::List(ours), Sequence(theirs)) => {
                ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| same_shape(a, b))
            }
            (node::Content::Map(ours), Mapping(theirs)) => {
                let mut pairs = ours.values().zip(theirs.values());
                ours.len() == theirs.len() && pairs.all(|(a, b)| same_shape(&a.value, b))
            }
            (_, Sequence(_) | Mapping(_)) => false,
            _ => node.kind() == if value.is_null() { "nothing" } else { "a single value" },
        }
    }
    let tokens: Vec<_> = "&a ;&b ;*a ;*b ;\nk: ;\nl: ;\n  m: ;\n- ;\n  - ;- ;? ;: ;[;];{;};, ;[];é;'';~;! ;|\n  x;#\n"
        .split(';')
        .collect();
    for seed in 0..30_000u32 {
        let picks = xxhash_rust::xxh3::xxh3_128(&seed.to_le_bytes()).to_le_bytes();
        let picks = &picks[..2 + seed as usize % 9];
        let text: String = picks.iter().map(|&pick| tokens[pick as usize % tokens.len()]).collect();
        if let (Ok(document), Ok(value)) = (parse(&text), serde_yaml::from_str(&text)) {
            assert!(same_shape(&document.root, &value), "{text:?}");
        }
    }
}
