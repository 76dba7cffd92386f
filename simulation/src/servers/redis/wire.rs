//! Reading requests and writing replies.

use std::borrow::Cow;

use crate::servers::common::{first_line, number, put, words};

pub const OK: Reply = Reply::Status("OK");
pub const SYNTAX_ERROR: &str = "ERR syntax error";

/// A reply, or the text of an error reply.
pub type Answer<T = Reply> = Result<T, &'static str>;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Version {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

pub enum Parsed<'a> {
    /// The arguments, and the request's length.
    Request(Vec<&'a [u8]>, usize),
    Incomplete,
    Malformed,
}

/// Reads an array of bulk strings, or an inline command without quotes.
pub fn parse(input: &[u8]) -> Parsed<'_> {
    let Some((line, mut at)) = first_line(input) else { return Parsed::Incomplete };
    let Some(count) = line.strip_prefix(b"*") else { return Parsed::Request(words(line), at) };
    let Some(count) = number::<u32>(count) else { return Parsed::Malformed };
    let mut args = Vec::with_capacity(8);
    for _ in 0..count {
        let Some((header, header_length)) = first_line(&input[at..]) else {
            return Parsed::Incomplete;
        };
        let Some(length) = header.strip_prefix(b"$").and_then(number::<u32>) else {
            return Parsed::Malformed;
        };
        let start = at + header_length;
        at = start + length as usize + 2;
        if at > input.len() {
            return Parsed::Incomplete;
        }
        args.push(&input[start..at - 2]);
    }
    Parsed::Request(args, at)
}

/// Redis takes an integer only in its shortest spelling.
pub fn integer(word: &[u8]) -> Answer<i64> {
    let is_shortest = matches!(word, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    match number(word) {
        Some(integer) if is_shortest => Ok(integer),
        _ => Err("ERR value is not an integer or out of range"),
    }
}

pub enum Reply {
    Status(&'static str),
    Error(Cow<'static, str>),
    Integer(i64),
    Bulk(Vec<u8>),
    Nil,
    NilArray,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
}

impl Reply {
    pub fn bulk(bytes: impl AsRef<[u8]>) -> Reply {
        Reply::Bulk(bytes.as_ref().to_vec())
    }

    pub fn bulk_or_nil(bytes: Option<impl AsRef<[u8]>>) -> Reply {
        bytes.map_or(Reply::Nil, Reply::bulk)
    }

    pub fn count(count: impl Into<usize>) -> Reply {
        Reply::Integer(count.into() as i64)
    }

    pub fn write(&self, version: Version, output: &mut Vec<u8>) {
        match self {
            Reply::Status(text) => put(output, format_args!("+{text}\r\n")),
            Reply::Error(text) => put(output, format_args!("-{text}\r\n")),
            Reply::Integer(integer) => put(output, format_args!(":{integer}\r\n")),
            Reply::Bulk(bytes) => {
                put(output, format_args!("${}\r\n", bytes.len()));
                output.extend_from_slice(bytes);
                output.extend_from_slice(b"\r\n");
            }
            Reply::Nil | Reply::NilArray if version == Version::Resp3 => {
                output.extend_from_slice(b"_\r\n");
            }
            Reply::Nil => output.extend_from_slice(b"$-1\r\n"),
            Reply::NilArray => output.extend_from_slice(b"*-1\r\n"),
            Reply::Array(items) | Reply::Set(items) => {
                let is_set = matches!(self, Reply::Set(_)) && version == Version::Resp3;
                let kind = if is_set { '~' } else { '*' };
                put(output, format_args!("{kind}{}\r\n", items.len()));
                for item in items {
                    item.write(version, output);
                }
            }
            Reply::Map(pairs) => {
                match version {
                    Version::Resp2 => put(output, format_args!("*{}\r\n", pairs.len() * 2)),
                    Version::Resp3 => put(output, format_args!("%{}\r\n", pairs.len())),
                }
                for (name, value) in pairs {
                    name.write(version, output);
                    value.write(version, output);
                }
            }
        }
    }
}
