//! Speaking to a server that has less than memcached 1.6.18, whose protocol clients and routes use.
//!
//! A request is respelled where the server has another way to do the very same, and is never sent
//! where it hasn't: a server that can't read an `ms` line runs the value as commands.

use super::edit::edit_words;
use super::line::{Fields, Line};
use super::{key, make, tokens};
use crate::codec::Adapted;
use crate::command::{Command, Syntax, memcached as table};
use crate::request::{Origin, Reply, Request, Shape, Status};

/// What a server understands. Each level has all that the earlier ones have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    /// The classic commands apart from `gat`, `gats` and `flush_all`, as twemproxy has them.
    Basic,
    Classic,
    /// From 1.6.0: meta commands, with `OK` for `HD`, and the length of an `ms` in its `S` flag.
    FirstMeta,
    /// From 1.6.10: today's `ms` and `HD`, and keys in base64.
    BinaryKeys,
    /// From 1.6.14: the `P` flag.
    Hints,
    /// From 1.6.18: `mg` without flags, `O` and `k` on a miss, and no stray spaces.
    Current,
}

impl Level {
    /// The level of a memcached that has meta commands.
    pub fn of_version(version: [u32; 3]) -> Level {
        let levels = [
            ([1, 6, 18], Level::Current),
            ([1, 6, 14], Level::Hints),
            ([1, 6, 10], Level::BinaryKeys),
        ];
        levels.iter().find(|(from, _)| version >= *from).map_or(Level::FirstMeta, |row| row.1)
    }
}

pub(crate) fn adapt(level: Level, request: &Request) -> Adapted {
    let syntax = request.command.syntax;
    if !syntax.is_meta() {
        let is_basic =
            syntax != Syntax::Flush && !(syntax == Syntax::Retrieval && request.effect.writes());
        return if is_basic || level > Level::Basic { Adapted::Same } else { Adapted::Lacking };
    }
    let fields = Fields::of(request);
    if level < Level::BinaryKeys && !key::is_plain(request.key()) {
        // No such key can be there.
        let may_create = syntax == Syntax::MetaSet || fields.flag(b'N').is_some();
        return match request.miss() {
            Some(miss) if !may_create => Adapted::Answered(miss),
            _ => Adapted::Lacking,
        };
    }
    match level {
        Level::Basic | Level::Classic => {
            classic(request, &fields).map_or(Adapted::Lacking, Adapted::Respelled)
        }
        Level::Current => Adapted::Same,
        _ => Adapted::Respelled(older_meta(level, request, &fields)),
    }
}

/// The reply that memcached 1.6.18 would have given, for that to a request which was respelled.
pub(crate) fn restore(level: Level, request: &Request, reply: Reply) -> Reply {
    match (reply.status, request.command.syntax) {
        (Status::Refused, _) => reply,
        (Status::Miss, Syntax::MetaGet | Syntax::MetaDebug) => request.miss().unwrap_or(reply),
        _ if level <= Level::Classic => from_classic(request, &reply),
        _ => {
            let fields = Fields::of(request);
            let was_bare = is_bare_get(request, &fields);
            let was_decoded = fields.has_binary_key() && level < Level::BinaryKeys;
            edit_words(reply, |words| {
                if words[0] == b"OK" {
                    words[0] = b"HD".to_vec();
                }
                words.retain(|word| !(was_bare && word[0] == b's'));
                for flag in words.iter_mut().filter(|word| was_decoded && word[0] == b'k') {
                    *flag = make::key_flag(request.key(), true);
                }
            })
        }
    }
}

fn is_bare_get(request: &Request, fields: &Fields) -> bool {
    request.command.syntax == Syntax::MetaGet && fields.words.iter().all(|flag| *flag == b"b")
}

fn older_meta(level: Level, request: &Request, fields: &Fields) -> Request {
    let keeps_base64 = fields.has_binary_key() && level >= Level::BinaryKeys;
    let mut line = if keeps_base64 {
        Line::binary(request.command, request.key())
    } else {
        Line::new(request.command, request.key())
    };
    for (index, word) in fields.words.iter().enumerate() {
        let is_length = index == 0 && request.command.syntax == Syntax::MetaSet;
        line = match word[0] {
            // It comes first, so that the server skips the value even if it refuses a later flag.
            _ if is_length && level < Level::BinaryKeys => line.word(&[b"S", *word].concat()),
            b'b' if !keeps_base64 => line,
            b'P' if level < Level::Hints => line,
            _ => line.word(word),
        };
    }
    if is_bare_get(request, fields) {
        line = line.word(b"s");
    }
    line.finish(&[fields.block()])
}

/// The classic command that does all that a meta command asks for, if there is one.
fn classic(request: &Request, fields: &Fields) -> Option<Request> {
    let has_only = |flags: &[&[u8]], letters: &[u8]| {
        flags.iter().all(|flag| b"bkOP".contains(&flag[0]) || letters.contains(&flag[0]))
    };
    let line = |command| Line::new(command, request.key());
    let get = |command: &'static Command| {
        Request { shape: Shape::Part, ..line(command).finish(&[]) }.rebuilt_part(request.key(), b"")
    };
    match request.command.syntax {
        // Routes ask only whether the key is there.
        Syntax::MetaDebug if request.origin == Origin::Copy => Some(get(&table::GET)),
        Syntax::MetaGet if has_only(&fields.words, b"vfs") => Some(get(&table::GET)),
        Syntax::MetaGet if has_only(&fields.words, b"vfsc") => Some(get(&table::GETS)),
        Syntax::MetaGet if has_only(&fields.words, b"T") => {
            Some(line(&table::TOUCH).number(tokens::signed(fields.flag(b'T')?)?).finish(&[]))
        }
        Syntax::MetaDelete if has_only(&fields.words, b"") => {
            Some(line(&table::DELETE).finish(&[]))
        }
        Syntax::MetaSet if has_only(fields.words.get(1..)?, b"FTMC") => {
            let token = fields.flag(b'C');
            let command = match (fields.flag(b'M').unwrap_or(b"S"), token) {
                (b"S", None) => &table::SET,
                (b"E", None) => &table::ADD,
                (b"R", None) => &table::REPLACE,
                (b"A", None) => &table::APPEND,
                (b"P", None) => &table::PREPEND,
                (b"S" | b"R", Some(_)) => &table::CAS,
                _ => return None,
            };
            let mut line = line(command)
                .number(fields.flag(b'F').map_or(Some(0), tokens::unsigned)? as u32)
                .number(fields.flag(b'T').map_or(Some(0), tokens::signed)?)
                .word(fields.words[0]);
            if let Some(token) = token {
                line = line.number(tokens::unsigned(token)?);
            }
            Some(line.finish(&[fields.block()]))
        }
        _ => None,
    }
}

fn from_classic(request: &Request, reply: &Reply) -> Reply {
    let (line, block) = tokens::split_line(&reply.frame);
    let frame = match tokens::words(line)[..] {
        [b"VALUE", key, ..] if request.command.syntax == Syntax::MetaDebug => {
            [b"ME ", key, b"\r\n"].concat().into()
        }
        [b"VALUE", _, flags, size, ref token @ ..] => {
            let token = token.first().copied().unwrap_or(b"0");
            let facts = [(b'f', flags), (b's', size), (b'c', token)];
            if Fields::of(request).flag(b'v').is_some() {
                let code = [b"VA ", size].concat();
                [&make::meta_line(request, &code, &facts)[..], block].concat().into()
            } else {
                make::meta_line(request, b"HD", &facts).into()
            }
        }
        [b"NOT_STORED"] => make::meta_line(request, b"NS", &[]).into(),
        [b"EXISTS"] => make::meta_line(request, b"EX", &[]).into(),
        [b"NOT_FOUND"] => make::meta_line(request, b"NF", &[]).into(),
        _ => make::meta_line(request, b"HD", &[]).into(),
    };
    Reply::new(frame, reply.status)
}
