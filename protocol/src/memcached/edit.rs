//! Changing the key of a request, and changing it back in the reply.

use super::line::Fields;
use super::{BAD_FORMAT, key, make, refused, tokens};
use crate::command::{Scope, Syntax};
use crate::request::{Reply, Request, Shape, Status};

pub(crate) fn with_key(
    request: &Request,
    rename: impl Fn(&[u8]) -> Vec<u8>,
) -> Result<Request, Reply> {
    if request.command.scope != Scope::Keyed {
        return Ok(request.clone());
    }
    let key = &rename(request.key());
    let fields = (request.shape != Shape::Part).then(|| Fields::of(request));
    let is_binary = fields.as_ref().is_some_and(Fields::has_binary_key);
    let fits = if is_binary { key::is_plain(&key::encode(key)) } else { key::is_plain(key) };
    match fields {
        _ if !fits => Err(refused(BAD_FORMAT)),
        Some(fields) => Ok(fields.rebuild(key, &fields.words)),
        None => Ok(request.rebuilt_part(key, request.payload())),
    }
}

pub(crate) fn reply_names_key(request: &Request) -> bool {
    request.shape == Shape::Part
        || request.command.syntax == Syntax::MetaDebug
        || Fields::of(request).flag(b'k').is_some()
}

pub(crate) fn restore_key(request: &Request, reply: Reply) -> Reply {
    if reply.status == Status::Refused {
        return reply;
    }
    edit_words(reply, |words| match words.first().map(Vec::as_slice) {
        Some(b"VALUE") if words.len() > 1 => words[1] = request.key().to_vec(),
        Some(b"ME") if words.len() > 1 => {
            let is_binary = Fields::of(request).has_binary_key();
            words[1] = if is_binary { key::encode(request.key()) } else { request.key().to_vec() };
        }
        _ => {
            let is_binary = words.iter().any(|word| word == b"b") || !key::is_plain(request.key());
            words.retain(|word| word != b"b");
            if let Some(flag) = words.iter_mut().find(|word| word[0] == b'k') {
                *flag = make::key_flag(request.key(), is_binary);
            }
        }
    })
}

/// The reply with the words of its first line changed.
pub(super) fn edit_words(mut reply: Reply, edit: impl FnOnce(&mut Vec<Vec<u8>>)) -> Reply {
    if reply.frame.is_empty() {
        return reply;
    }
    let (line, block) = tokens::split_line(&reply.frame);
    let mut words = tokens::words(line).iter().map(|word| word.to_vec()).collect();
    edit(&mut words);
    reply.frame = [&words.join(&b' ')[..], b"\r\n", block].concat().into();
    reply
}
