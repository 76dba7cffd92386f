//! The model of memcached, with its text and meta commands.

mod classic;
mod items;
mod meta;
mod request;

use std::time::Duration;

use self::items::{Direction, Items, Mode};
use self::request::{Request, UNKNOWN};
use super::common::{Step, first_line, words};

#[derive(Default)]
pub struct Memcached {
    pub items: Items,
}

impl Memcached {
    /// Answers the first request in `input`.
    pub fn step(&mut self, input: &[u8], now: Duration, output: &mut Vec<u8>) -> Step {
        let Some((line, line_length)) = first_line(input) else { return Step::Incomplete };
        let words = words(line);
        let items = &mut self.items;
        items.advance_to(now.as_secs());
        let mut request = Request::new(&words, &input[line_length..], output);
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
            b"version" => request.answer("VERSION 1.6.18"),
            b"quit" => return Step::Close,
            _ => Err(UNKNOWN),
        };
        request.finish(result, line_length)
    }
}
