//! Replies of both protocols, parsed without any of the proxy's code.

use super::values::number;
use crate::scenario::Protocol;

#[derive(Debug, PartialEq)]
pub enum Reply<'a> {
    /// The first word of a status line.
    Word(&'a [u8]),
    Error(&'a [u8]),
    Nil,
    Integer(i64),
    Data(&'a [u8]),
    Array(Vec<Reply<'a>>),
    /// The reply to a classic `get`.
    Items(Vec<Item<'a>>),
}

#[derive(Debug, PartialEq)]
pub struct Item<'a> {
    pub key: &'a [u8],
    pub cas: Option<usize>,
    pub data: &'a [u8],
}

#[derive(Debug, PartialEq)]
pub enum Unparsed {
    Incomplete,
    Garbled,
}

pub struct Parser<'a> {
    pub rest: &'a [u8],
    /// The token of a meta reply's `O` flag.
    pub opaque: Option<usize>,
}

impl<'a> Parser<'a> {
    pub fn new(input: &'a [u8]) -> Parser<'a> {
        Parser { rest: input, opaque: None }
    }

    pub fn reply(&mut self, protocol: Protocol) -> Result<Reply<'a>, Unparsed> {
        match protocol {
            Protocol::Memcached => self.memcached(),
            Protocol::Redis => self.redis(),
        }
    }

    fn memcached(&mut self) -> Result<Reply<'a>, Unparsed> {
        let mut items = Vec::new();
        loop {
            let line = self.line()?;
            let mut words = line.split(|&byte| byte == b' ');
            let first = words.next().unwrap_or_default();
            if first.len() == 2 {
                self.opaque = words.clone().find_map(|flag| number(flag.strip_prefix(b"O")?));
            }
            return Ok(match first {
                b"VALUE" => {
                    let key = words.next().unwrap_or_default();
                    let data = self.data(words.nth(1).unwrap_or_default())?;
                    items.push(Item { key, cas: words.next().and_then(number), data });
                    continue;
                }
                b"END" => Reply::Items(items),
                _ if !items.is_empty() => return Err(Unparsed::Garbled),
                b"ERROR" | b"CLIENT_ERROR" | b"SERVER_ERROR" => Reply::Error(line),
                b"VA" => Reply::Data(self.data(words.next().unwrap_or_default())?),
                [b'0'..=b'9', ..] => Reply::Data(first),
                word => Reply::Word(word),
            });
        }
    }

    fn redis(&mut self) -> Result<Reply<'a>, Unparsed> {
        let (&kind, text) = self.line()?.split_first().ok_or(Unparsed::Garbled)?;
        Ok(match (kind, text) {
            (b'+', _) => Reply::Word(text),
            (b'-', _) => Reply::Error(text),
            (b'_', b"") | (b'$' | b'*', b"-1") => Reply::Nil,
            (b':', _) => {
                let integer = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
                Reply::Integer(integer.ok_or(Unparsed::Garbled)?)
            }
            (b'$', _) => Reply::Data(self.data(text)?),
            (b'*' | b'~' | b'%', _) => {
                let per_entry = if kind == b'%' { 2 } else { 1 };
                let count = number(text).ok_or(Unparsed::Garbled)? * per_entry;
                Reply::Array((0..count).map(|_| self.redis()).collect::<Result<_, _>>()?)
            }
            _ => return Err(Unparsed::Garbled),
        })
    }

    fn line(&mut self) -> Result<&'a [u8], Unparsed> {
        let end = memchr::memchr(b'\n', self.rest).ok_or(Unparsed::Incomplete)?;
        let line = self.rest[..end].strip_suffix(b"\r").ok_or(Unparsed::Garbled)?;
        self.rest = &self.rest[end + 1..];
        Ok(line)
    }

    fn data(&mut self, length: &[u8]) -> Result<&'a [u8], Unparsed> {
        let length = number(length).ok_or(Unparsed::Garbled)?;
        let (data, rest) = self.rest.split_at_checked(length + 2).ok_or(Unparsed::Incomplete)?;
        self.rest = rest;
        data.strip_suffix(b"\r\n").ok_or(Unparsed::Garbled)
    }
}
