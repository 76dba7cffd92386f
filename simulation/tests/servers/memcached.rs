//! The model of memcached beside the real one. Even their CAS tokens must be the same.

use cacheway_simulation::servers::Memory;
use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{KIB, MIB, wait_until};
use fastrand::Rng;

use crate::forms::draw;
use crate::pair::{Pair, Replies, SLACK_SECONDS};

/// `#` is a recent CAS token. `$` is a value's length, and the last word then the value. Every time
/// is far off or past.
const FORMS: &[&str] = &[
    "set|set|add|replace|append|prepend K 0|7 0|0|5000|-1|2100000000|3000000 $ _|_|noreply 10|99|ab|7|EMPTY",
    "set|add|replace|append|prepend K 0 0 $ _|noreply LARGE|HALF|10|10|10|10|10|10|10|10|10|10",
    "cas K 0|7 0|5000 $ 0|#|#|# _|noreply 42|42|42|42|42|42|42|42|42|LARGE",
    "get|gets K _|b|c,a",
    "gat|gats 0|5000|-1 K _|b",
    "incr|decr K 1|95|18446744073709551615|x _|_|noreply",
    "touch K 0|5000|-1|x _|noreply",
    "delete K _|_|0|5 _|noreply",
    "mg K _|v _|c _|f _|s _|h _|u _|k _|Oo _|q _|_|N5000 _|_|R9000|R100 _|_|T0|T5000 _|t",
    "mg K _|t _|T-1|T7000 _|v",
    "ms K $ _|c _|k _|Oo _|q _|F9 _|T5000|T-1 _|I _|_|C0|C#|C# _|MS|ME|MR|MA|MP|MX 10|ab",
    "ms K $ _|q _|C# _|MS|ME|MR|MA|MP LARGE|10|10|10|10|10|10|10|10|10",
    "md K _|I _|T5000 _|_|C0|C# _|k _|Oo _|q _|Pcacheway-stream",
    "ma K _|v _|c _|N0|N5000 _|_|T7000 _|t _|_|q _|J5 _|D50 _|MD|M+ _|_|C0|C# _|k _|Oo",
    "me K",
    "ms YSBi $ b _|k _|ME 10",
    "mg|md|me YSBi b _|k _|v",
    "mg|md|ma K v,v|Tx|!",
    "get|set|delete|incr|touch|mg|md|me|nonsense",
    "flush_all|get,a|get,a|get,a|get,a|get,a|get,a|get,a|get,a _|0|noreply",
];

const LIMIT: usize = 2 * KIB;

/// A small item size limit. Without the LRU's thread, nothing else holds an item while it is
/// counted, which would make memcached replace it instead of padding it.
fn start() -> Pair {
    let options = "no_lru_maintainer,slab_chunk_max=2048";
    let mut pair = Pair::start(Memcached, &["-I", "2k", "-o", options]);
    pair.model.set_item_size_limit(LIMIT);
    pair
}

fn request(random: &mut Rng, last_token: u64) -> String {
    let mut words = draw(FORMS[random.usize(..FORMS.len())], random);
    let mut block = String::new();
    if let Some(length) = words.iter().position(|word| word == "$") {
        block = match words.pop().expect("a value").as_str() {
            "EMPTY" => String::new(),
            "HALF" => "h".repeat(LIMIT / 2),
            "LARGE" => "l".repeat(LIMIT),
            value => value.to_owned(),
        };
        words[length] = block.len().to_string();
        block += "\r\n";
    }
    let token = last_token.saturating_sub(random.u64(..3));
    words.join(" ").replace('#', &token.to_string()) + "\r\n" + &block
}

/// Whether the replies are the same but for the clock and the slab class.
fn agree(replies: &Replies) -> bool {
    let words = |reply| -> Vec<String> {
        String::from_utf8_lossy(reply).split([' ', '\r']).map(str::to_owned).collect()
    };
    let is_alike = |(real, model): (&String, &String)| {
        let gap = |prefix: &str| {
            let number = |word: &str| word.strip_prefix(prefix)?.parse::<i64>().ok();
            Some((number(real)? - number(model)?).abs())
        };
        let time_gap = gap("t").or(gap("exp=")).or(gap("la="));
        real == model || gap("cls=").is_some() || time_gap.is_some_and(|gap| gap <= SLACK_SECONDS)
    };
    let real = words(&replies.real);
    let model = words(&replies.model);
    real.len() == model.len() && real.iter().zip(&model).all(is_alike)
}

/// Returns the first difference, after the requests that led to it.
fn compare(pair: &mut Pair, seed: u64) -> Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let mut history = Vec::new();
    let mut last_token = 1;
    for _ in 0..5000 {
        let request = request(&mut random, last_token);
        let replies = pair.ask(0, request.as_bytes(), request.as_bytes());
        let shown = format!("{:.80}", request.escape_debug().to_string());
        if !agree(&replies) {
            let recent = history[history.len().saturating_sub(20)..].join("\n");
            return Err(format!("seed {seed}:\n{recent}\n{}", replies.difference(&shown)));
        }
        history.push(shown);
        // `me` shows every key's token and time, and changes nothing.
        let look = b"me a\r\nme b\r\nme c\r\n";
        let items = pair.ask(1, look, look);
        if !agree(&items) {
            let recent = history[history.len().saturating_sub(20)..].join("\n");
            return Err(format!("seed {seed}:\n{recent}\n{}", items.difference("me")));
        }
        for word in String::from_utf8_lossy(&items.real).split(' ') {
            if let Some(token) = word.strip_prefix("cas=") {
                last_token = last_token.max(token.parse().expect("a token"));
            }
        }
    }
    Ok(())
}

#[test]
fn random_commands_are_answered_as_by_memcached() {
    for seed in 0..4 {
        if let Err(difference) = compare(&mut start(), seed) {
            panic!("{difference}");
        }
    }
}

#[test]
fn the_comparison_notices_a_model_with_another_limit() {
    let mut pair = start();
    pair.model.set_item_size_limit(2 * LIMIT);
    assert!(compare(&mut pair, 0).is_err());
}

fn set(key: &str, flags: u32, length: usize) -> String {
    format!("set {key} {flags} 0 {length}\r\n{}\r\n", "v".repeat(length))
}

#[test]
fn the_largest_item_is_memcacheds() {
    let mut pair = Pair::start(Memcached, &[]);
    for (flags, largest) in [(0, MIB - 60), (1, MIB - 64)] {
        assert_eq!(pair.agreed(set("a", flags, largest)), "STORED\r\nMN\r\n");
        assert!(pair.agreed(set("a", flags, largest + 1)).contains("too large"));
        assert_eq!(pair.agreed("get a\r\n"), "END\r\nMN\r\n");
    }
}

#[test]
fn without_memory_the_same_writes_drop_the_old_value() {
    const LENGTH: usize = 100 * KIB;
    let mut pair = Pair::start(Memcached, &["-M", "-m", "2"]);
    let mut filler = pair.real.client();
    let is_full = (0..100).any(|n| filler.status_of(set(&format!("k{n}"), 0, LENGTH)).is_err());
    assert!(is_full);
    for (line, is_dropped) in [
        ("set a 0 0 $", true),
        ("set a 0 0 $ noreply", true),
        ("ms a $ q", true),
        ("ms a $ ME", true),
        ("add a 0 0 $", false),
        ("replace a 0 0 $", false),
        ("append a 0 0 $", false),
    ] {
        pair.model.set_memory(Memory::Available);
        pair.agreed(set("a", 0, 1));
        pair.model.set_memory(Memory::Exhausted);
        let line = line.replace('$', &LENGTH.to_string());
        let reply = pair.agreed(format!("{line}\r\n{}\r\n", "v".repeat(LENGTH)));
        assert_eq!(reply.contains("out of memory"), !line.ends_with("noreply"), "{line}");
        assert_eq!(pair.agreed("get a\r\n").starts_with("END"), is_dropped, "{line}");
    }
}

#[test]
fn keys_are_listed_as_by_memcached() {
    let mut pair = Pair::start(Memcached, &[]);
    pair.agreed(set("user:1/a-b", 0, 1));
    let request = "lru_crawler metadump hash\r\n";
    let mut client = pair.real.client();
    let mut real = Vec::new();
    // The crawler answers `BUSY` while it makes its own rounds.
    wait_until("the crawler lists the keys", || {
        real.clear();
        client.send(request);
        while !real.ends_with(b"\r\n") {
            assert!(client.read_more(&mut real).unwrap());
        }
        real.ends_with(b"END\r\n")
    });
    let mut model = Vec::new();
    pair.model.receive(&mut Default::default(), request.as_bytes(), Default::default(), &mut model);
    assert_eq!(model, b"key=user%3A1%2Fa-b exp=-1\nEND\r\n");
    assert!(real.starts_with(b"key=user%3A1%2Fa-b exp=-1 "), "{}", real.escape_ascii());
}
