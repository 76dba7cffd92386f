//! Changing the keys of a request, and changing them back in the reply.

use std::borrow::Cow;

use super::{Value, args, contents, encode, keys};
use crate::command::{Command, ReplyKeys, resolve};
use crate::request::{Frame, Reply, Request, Shape, Status};

pub(crate) fn with_keys(request: &Request, rename: impl Fn(&[u8]) -> Vec<u8>) -> Request {
    if request.shape == Shape::Part {
        return request.rebuilt_part(&rename(request.key()), request.payload());
    }
    if contents::is_own(request) {
        return contents::renamed(request, &rename(request.key()));
    }
    let mut frame = Vec::new();
    for args in args::commands(&request.frame) {
        let mut renamed: Vec<Cow<[u8]>> = args.iter().copied().map(Cow::Borrowed).collect();
        for at in keys::positions_in(&args) {
            renamed[at] = rename(args[at]).into();
        }
        frame.extend(encode(&renamed));
    }
    with_frame(request, frame.into())
}

/// `request` with a frame that has the same commands and as many keys.
pub(super) fn with_frame(request: &Request, frame: Frame) -> Request {
    let mut changed = Request { payload: (0..frame.len()).into(), frame, ..*request };
    let key = keys::of(&changed).first().map(|key| changed.frame.range_of(key).into());
    changed.key = key.unwrap_or_default();
    changed
}

pub(crate) fn restore_keys(
    request: &Request,
    reply: Reply,
    rename: impl Fn(&[u8]) -> Vec<u8>,
) -> Reply {
    if reply.status != Status::Done || request.shape == Shape::Part {
        return reply;
    }
    let Some(mut value) = Value::of(&reply) else { return reply };
    let keys = keys::of(request);
    let restore = |name: &mut Value| {
        if let Value::Bulk(name) = name
            && let Some(key) = keys.iter().find(|key| rename(key) == name[..])
        {
            *name = Frame::copy_from_slice(key);
        }
    };
    if request.is_exec() {
        for (args, result) in args::commands(&request.frame).skip(1).zip(value.items_mut()) {
            if let Some(command) = resolve(&args) {
                visit_keys(command, result, &restore);
            }
        }
    } else {
        visit_keys(request.command, &mut value, &restore);
    }
    reply.edited_to(value.reply(request.dialect.resp3))
}

fn visit_keys(command: &Command, reply: &mut Value, visit: &impl Fn(&mut Value)) {
    let visit_first = |pair: &mut Value| {
        if let Some(name) = pair.items_mut().first_mut() {
            visit(name);
        }
    };
    match (command.reply_keys, reply) {
        (None, _) => {}
        (Some(ReplyKeys::Popped), popped) => visit_first(popped),
        (Some(ReplyKeys::Streams), Value::Map(streams)) => {
            for name in streams.iter_mut().step_by(2) {
                visit(name);
            }
        }
        (Some(ReplyKeys::Streams), streams) => {
            for stream in streams.items_mut() {
                visit_first(stream);
            }
        }
    }
}
