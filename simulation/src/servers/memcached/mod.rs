//! The model of memcached, with its text and meta commands.

mod classic;
mod items;
mod meta;
mod request;

use std::time::Duration;

use self::items::{Direction, Items, Mode};
use self::request::{Request, Stop, UNKNOWN};
use super::common::{Step, first_line, words};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MemcachedRelease {
    /// It has no meta commands.
    V1_5,
    /// An `ms` has its length in an `S` flag, `HD` is `OK`, and `b` and `P` are unknown.
    V1_6_9,
    #[default]
    V1_6_18,
}

#[derive(Clone, Default)]
pub struct Memcached {
    pub items: Items,
    pub release: MemcachedRelease,
    /// The Unix time of its first request.
    pub started: Option<Duration>,
    pub pid: u64,
    /// Whether it runs with `-e`.
    pub has_memory_file: bool,
    /// How many items it has started with. It stands for `total_items`, as no store is counted.
    pub loaded: usize,
    pub connections: u64,
}

impl Memcached {
    /// A server of the same release, with no keys.
    pub fn emptied(&self) -> Memcached {
        Memcached { release: self.release, ..Memcached::default() }
    }

    /// Answers the first request in `input`.
    pub fn step(&mut self, input: &[u8], now: Duration, output: &mut Vec<u8>) -> Step {
        let Some((line, line_length)) = first_line(input) else { return Step::Incomplete };
        let mut words = words(line);
        let refusal = self.refusal(&mut words);
        let uptime = now.as_secs().saturating_sub(self.started.get_or_insert(now).as_secs());
        let start = output.len();
        let items = &mut self.items;
        items.advance_to(now.as_secs());
        let mut request = Request::new(&words, &input[line_length..], output);
        if let Some(refusal) = refusal {
            // Any value that follows is then read as commands.
            return request.finish(Err(refusal), line_length);
        }
        let result = match request.name {
            b"get" | b"gets" | b"gat" | b"gats" => classic::get(items, &mut request),
            b"set" => classic::store(items, &mut request, Mode::Set),
            b"add" => classic::store(items, &mut request, Mode::Add),
            b"replace" => classic::store(items, &mut request, Mode::Replace),
            b"append" => classic::store(items, &mut request, Mode::Append),
            b"prepend" => classic::store(items, &mut request, Mode::Prepend),
            b"cas" => classic::store(items, &mut request, Mode::Swap),
            b"incr" => classic::count(items, &mut request, Direction::Up),
            b"decr" => classic::count(items, &mut request, Direction::Down),
            b"delete" => classic::delete(items, &mut request),
            b"touch" => classic::touch(items, &mut request),
            b"flush_all" => classic::flush_all(items, &mut request),
            b"lru_crawler" => classic::list_keys(items, &mut request),
            b"mg" => meta::get(items, &mut request),
            b"ms" => meta::store(items, &mut request),
            b"md" => meta::delete(items, &mut request),
            b"ma" => meta::count(items, &mut request),
            b"me" => meta::describe(items, &mut request),
            b"mn" => request.answer("MN"),
            b"version" => request.answer(match self.release {
                MemcachedRelease::V1_5 => "VERSION 1.5.6",
                MemcachedRelease::V1_6_9 => "VERSION 1.6.9",
                MemcachedRelease::V1_6_18 => "VERSION 1.6.18",
            }),
            b"stats" if words.len() > 1 => request.answer(format!(
                "STAT memory_file {}\r\nEND",
                if self.has_memory_file { "/memory" } else { "(null)" }
            )),
            // memcached's uptime starts at 2.
            b"stats" => request.answer(format!(
                "STAT pid {}\r\nSTAT uptime {}\r\nSTAT time {}\r\nSTAT curr_items {}\r\n\
                 STAT total_items {}\r\nSTAT total_connections {}\r\nEND",
                self.pid,
                uptime + 2,
                now.as_secs(),
                items.iter().count(),
                self.loaded,
                self.connections,
            )),
            b"quit" => return Step::Close,
            _ => Err(UNKNOWN),
        };
        let step = request.finish(result, line_length);
        if self.release == MemcachedRelease::V1_6_9 && output[start..].starts_with(b"HD") {
            output[start..start + 2].copy_from_slice(b"OK");
        }
        step
    }

    /// An older release's error for a meta command. An `ms` that it takes is put in today's form.
    fn refusal(&self, words: &mut [&[u8]]) -> Option<Stop> {
        let [name @ [b'm', _], operands @ ..] = words else { return None };
        match self.release {
            MemcachedRelease::V1_5 => return Some(UNKNOWN),
            MemcachedRelease::V1_6_9 if matches!(*name, b"mg" | b"ms" | b"md" | b"ma") => {}
            _ => return None,
        }
        let flags = operands.get_mut(1..).unwrap_or_default();
        let is_known = |flag: &&[u8]| b"CDFIJMNORSTcfhklqstuv".contains(&flag[0]);
        match (*name, flags.iter().all(is_known), flags) {
            (b"md" | b"ma", false, _) => {
                Some(Stop::Error("CLIENT_ERROR invalid or duplicate flag"))
            }
            (_, false, _) => Some(Stop::Error("CLIENT_ERROR invalid flag")),
            (b"mg" | b"ms", _, []) => Some(Stop::Error("CLIENT_ERROR bad command line format")),
            (b"ms", _, [length, ..]) => {
                *length = length.strip_prefix(b"S").unwrap_or(length);
                None
            }
            _ => None,
        }
    }
}
