//! A reply as a tree, for the few commands whose replies the proxy reads or makes.

use super::{parse_integer, put_bulk, put_header};
use crate::codec::parse_length;
use crate::request::{Frame, Reply};

/// Deeper replies are passed on as they are, unread.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Nil,
    Integer(i64),
    Bulk(Frame),
    Array(Vec<Value>),
    /// Keys and values in turn. An array in RESP2.
    Map(Vec<Value>),
    /// An array in RESP2.
    Push(Vec<Value>),
    /// Text for people to read. A bulk string in RESP2.
    Verbatim(String),
    /// Any other frame, as it is.
    Other(Frame),
}

impl Value {
    pub fn ok() -> Value {
        Value::status("OK")
    }

    pub fn status(text: &'static str) -> Value {
        Value::Other(format!("+{text}\r\n").into())
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Value {
        Value::Bulk(Frame::copy_from_slice(bytes.as_ref()))
    }

    pub fn of(reply: &Reply) -> Option<Value> {
        read(&reply.frame, &mut 0, MAX_DEPTH)
    }

    /// The text of a bulk or simple string.
    pub fn text(&self) -> Option<&[u8]> {
        match self {
            Value::Bulk(bytes) => Some(bytes),
            Value::Other(frame) => frame.strip_prefix(b"+")?.strip_suffix(b"\r\n"),
            _ => None,
        }
    }

    pub fn integer(&self) -> Option<i64> {
        if let Value::Integer(number) = self { Some(*number) } else { parse_integer(self.text()?) }
    }

    /// The elements of an aggregate; none for anything else.
    pub fn items(&self) -> &[Value] {
        match self {
            Value::Array(items) | Value::Map(items) | Value::Push(items) => items,
            _ => &[],
        }
    }

    /// The value of `name`, in an aggregate that lists names and values in turn.
    pub fn field(&self, name: &str) -> Option<&Value> {
        let mut pairs = self.items().chunks_exact(2);
        pairs.find(|pair| pair[0].text() == Some(name.as_bytes())).map(|pair| &pair[1])
    }

    pub fn items_mut(&mut self) -> &mut [Value] {
        match self {
            Value::Array(items) | Value::Map(items) | Value::Push(items) => items,
            _ => &mut [],
        }
    }

    pub fn reply(&self, resp3: bool) -> Reply {
        let mut frame = Vec::new();
        self.write(resp3, &mut frame);
        super::replies::reply(frame.into())
    }

    fn write(&self, resp3: bool, out: &mut Vec<u8>) {
        match self {
            Value::Nil => out.extend_from_slice(if resp3 { b"_\r\n" } else { b"$-1\r\n" }),
            Value::Integer(number) => put_header(out, b':', *number),
            Value::Bulk(bytes) => put_bulk(out, bytes),
            Value::Verbatim(text) if resp3 => {
                put_header(out, b'=', text.len() + 4);
                out.extend_from_slice(format!("txt:{text}\r\n").as_bytes());
            }
            Value::Verbatim(text) => put_bulk(out, text.as_bytes()),
            Value::Other(frame) => out.extend_from_slice(frame),
            Value::Map(items) if resp3 => put_header(out, b'%', items.len() / 2),
            Value::Push(items) if resp3 => put_header(out, b'>', items.len()),
            Value::Array(items) | Value::Map(items) | Value::Push(items) => {
                put_header(out, b'*', items.len())
            }
        }
        for item in self.items() {
            item.write(resp3, out);
        }
    }
}

fn read(frame: &Frame, cursor: &mut usize, depth: usize) -> Option<Value> {
    let start = *cursor;
    let rest = frame.get(start..)?;
    let newline = memchr::memchr(b'\n', rest)?;
    let [marker, text @ .., b'\r'] = &rest[..newline] else { return None };
    *cursor += newline + 1;
    let mut items = |count: usize| {
        (0..count).map(|_| read(frame, cursor, depth.checked_sub(1)?)).collect::<Option<Vec<_>>>()
    };
    match (marker, parse_length(text)) {
        (b'_', _) | (b'$', None) => return Some(Value::Nil),
        (b':', _) => return parse_integer(text).map(Value::Integer),
        (b'*', Some(count)) => return items(count).map(Value::Array),
        (b'>', Some(count)) => return items(count).map(Value::Push),
        (b'%', Some(count)) => return items(count * 2).map(Value::Map),
        (b'~', Some(count)) => drop(items(count)?),
        (b'|', Some(count)) => drop(items(count * 2 + 1)?),
        (b'$' | b'=' | b'!', Some(length)) => {
            let body = frame.get(*cursor..*cursor + length)?;
            *cursor += length + 2;
            if *marker == b'$' {
                return Some(Value::Bulk(frame.slice_ref(body)));
            }
        }
        _ => {}
    }
    Some(Value::Other(frame.slice_ref(frame.get(start..*cursor)?)))
}
