//! Requests and replies that the proxy makes itself.

use std::time::Duration;

use super::line::{Fields, Line};
use super::{expiry, key, tokens};
use crate::command::{Command, Effect, Scope, Syntax, find_memcached, memcached as table};
use crate::request::{Expiry, Frame, Reply, Request, Restore, Shape, Snapshot, Span};

pub(crate) fn version() -> Request {
    Request::whole(&table::VERSION, Frame::from("version\r\n"), Span::default())
}

pub(crate) fn flush_all(delay: i32) -> Request {
    let line =
        if delay == 0 { "flush_all\r\n".to_owned() } else { format!("flush_all {delay}\r\n") };
    Request::whole(&table::FLUSH_ALL, line.into(), Span::default())
}

/// A meta line for any key: in base64 if it can't be written as it is.
fn meta(command: &'static Command, key: &[u8], words: &[&str]) -> Line {
    let is_plain = key::is_plain(key);
    let line = if is_plain { Line::new(command, key) } else { Line::binary(command, key) };
    let line = words.iter().fold(line, |line, word| line.word(word.as_bytes()));
    if is_plain { line } else { line.word(b"b") }
}

pub(crate) fn delete(key: &[u8]) -> Request {
    let line = if key::is_plain(key) {
        Line::new(&table::DELETE, key)
    } else {
        meta(&table::MD, key, &[])
    };
    line.finish(&[])
}

/// memcached ignores the `P` flag, which is there for proxies.
pub(super) const RELAYED: &str = "Pcacheway-stream";

pub(crate) fn relayed_delete(key: &[u8]) -> Request {
    meta(&table::MD, key, &[RELAYED]).finish(&[])
}

pub(crate) fn is_relayed(request: &Request) -> bool {
    request.command.syntax == Syntax::MetaDelete
        && Fields::of(request).words.contains(&RELAYED.as_bytes())
}

pub(crate) fn is_storable(key: &[u8]) -> bool {
    key::is_plain(key) || key::is_plain(&key::encode(key))
}

/// Unlike `mg`, `me` doesn't take the right to refill a stale item away from the next client.
pub(crate) fn probe(key: &[u8]) -> Request {
    let line = if key::is_plain(key) { Line::new(&table::ME, key) } else { binary_debug(key) };
    line.finish(&[])
}

/// From 1.6.40, memcached overlooks the `b` of an `me` unless another word follows.
pub(super) fn binary_debug(key: &[u8]) -> Line {
    Line::binary(&table::ME, key).word(b"b").word(b"b")
}

pub(crate) fn read(key: &[u8]) -> Request {
    meta(&table::MG, key, &["v"]).finish(&[])
}

pub(crate) fn snapshot(key: &[u8]) -> Request {
    meta(&table::MG, key, &["v", "f", "t"]).finish(&[])
}

pub(crate) fn read_snapshot(reply: &Reply) -> Option<Snapshot> {
    let (line, block) = tokens::split_line(&reply.frame);
    let words = tokens::words(line.strip_prefix(b"VA ")?);
    // A copy of a stale item or of a placeholder would pass for a fresh value.
    let is_placeholder = block.len() == 2 && tokens::flag(&words, b'Z').is_some();
    if is_placeholder || tokens::flag(&words, b'X').is_some() {
        return None;
    }
    let expiry = match tokens::signed(tokens::flag(&words, b't')?)? {
        -1 => Expiry::Never,
        seconds @ 1.. => Expiry::After(Duration::from_secs(seconds as u64)),
        _ => return None,
    };
    let flags = tokens::unsigned(tokens::flag(&words, b'f')?)? as u32;
    Some(Snapshot { value: reply.frame.slice_ref(block.strip_suffix(b"\r\n")?), flags, expiry })
}

pub(crate) fn restore(key: &[u8], snapshot: &Snapshot, mode: Restore, now: Duration) -> Request {
    let (mode, effect) = match mode {
        Restore::IfAbsent => ("ME", Effect::Update),
        Restore::Overwrite => ("MS", Effect::Replace),
    };
    let length = snapshot.value.len().to_string();
    let flags = format!("F{}", snapshot.flags);
    let time = format!("T{}", expiry::encode(snapshot.expiry, now));
    let line = meta(&table::MS, key, &[&length, &flags, &time, mode]);
    Request { effect, ..line.finish(&[&snapshot.value, b"\r\n"]) }
}

pub(crate) fn retime(key: &[u8], expiry: Expiry, now: Duration) -> Request {
    let line = meta(&table::MG, key, &[&format!("T{}", expiry::encode(expiry, now))]);
    Request { effect: Effect::Retime, ..line.finish(&[]) }
}

pub(crate) fn example(name: &str, key: &[u8]) -> Option<Request> {
    let command = find_memcached(name.to_ascii_lowercase().as_bytes())
        .filter(|command| command.scope == Scope::Keyed)?;
    let numbers = match command.syntax {
        Syntax::Cas => 4,
        Syntax::Storage => 3,
        Syntax::MetaSet | Syntax::Counter | Syntax::Touch => 1,
        _ => 0,
    };
    let request = (0..numbers).fold(Line::new(command, key), |line, _| line.number(0)).finish(&[]);
    Some(match command.syntax {
        Syntax::Retrieval => Request { shape: Shape::Part, ..request }.rebuilt_part(key, b"0"),
        _ => request,
    })
}

pub(crate) fn miss(request: &Request) -> Option<Frame> {
    let code = match request.command.syntax {
        Syntax::Retrieval => return Some(Frame::default()),
        Syntax::MetaDebug => return Some("EN\r\n".into()),
        Syntax::Cas | Syntax::Delete | Syntax::Counter | Syntax::Touch => {
            return Some("NOT_FOUND\r\n".into());
        }
        Syntax::Storage => return Some("NOT_STORED\r\n".into()),
        Syntax::MetaGet => "EN",
        Syntax::MetaSet => "NS",
        Syntax::MetaDelete | Syntax::MetaCounter => "NF",
        _ => return None,
    };
    Some(meta_line(request, code.as_bytes(), &[]).into())
}

/// The first line of a meta reply: the request's `O` and `k`, and those `facts` that it asks for.
pub(super) fn meta_line(request: &Request, code: &[u8], facts: &[(u8, &[u8])]) -> Vec<u8> {
    let fields = Fields::of(request);
    let mut reply = code.to_vec();
    for flag in &fields.words {
        match flag[0] {
            b'O' => reply.extend([b" ", *flag].concat()),
            b'k' => reply
                .extend([&b" "[..], &key_flag(request.key(), fields.has_binary_key())].concat()),
            letter => {
                if let Some((_, fact)) = facts.iter().find(|(known, _)| *known == letter) {
                    reply.extend([&[b' ', letter], *fact].concat());
                }
            }
        }
    }
    reply.extend(b"\r\n");
    reply
}

/// How a meta reply names its key.
pub(super) fn key_flag(key: &[u8], is_binary: bool) -> Vec<u8> {
    if is_binary { [&b"k"[..], &key::encode(key), b" b"].concat() } else { [b"k", key].concat() }
}
