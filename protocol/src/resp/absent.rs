//! What Redis answers when a command's key doesn't exist.

use super::{args, put_header};
use crate::command::Absent;
use crate::request::{Frame, Request};

pub(crate) fn reply(request: &Request) -> Option<Frame> {
    let by_version = |resp2, resp3| if request.dialect.resp3 { resp3 } else { resp2 };
    let nil = by_version("$-1\r\n", "_\r\n");
    let after_key = || args::header(&request.frame, &mut 0).unwrap_or(0).saturating_sub(2);
    let each = |element: &str| {
        let mut frame = Vec::new();
        put_header(&mut frame, b'*', after_key());
        frame.extend(element.as_bytes().repeat(after_key()));
        Some(frame.into())
    };
    Some(Frame::from(match request.command.absent {
        Absent::Unknown => return None,
        Absent::NilEach => return each(nil),
        Absent::ZeroEach => return each(":0\r\n"),
        Absent::Acknowledged => "+OK\r\n",
        Absent::Nil => nil,
        Absent::NilOrEmpty if after_key() == 0 => nil,
        Absent::NilArray => by_version("*-1\r\n", "_\r\n"),
        Absent::Zero => ":0\r\n",
        Absent::MinusTwo => ":-2\r\n",
        Absent::NoType => "+none\r\n",
        Absent::EmptyString => "$0\r\n\r\n",
        Absent::EmptyArray | Absent::NilOrEmpty => "*0\r\n",
        Absent::EmptyMap => by_version("*0\r\n", "%0\r\n"),
        Absent::EmptySet => by_version("*0\r\n", "~0\r\n"),
        Absent::EmptyScan => "*2\r\n$1\r\n0\r\n*0\r\n",
    }))
}
