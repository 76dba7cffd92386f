//! Commands that wait on the server for another client's write.

use std::time::Duration;

use super::{Value, args, parse_integer, transaction};
use crate::command::{Protocol, Role, TimeoutAt};
use crate::request::{Reply, Request, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocking {
    For(Duration),
    Forever,
}

impl Request {
    /// How long the server may keep this request waiting. `None` if it answers at once, which
    /// includes refusing a timeout that isn't valid.
    #[inline]
    pub fn blocking(&self) -> Option<Blocking> {
        timeout(self, self.command.timeout?)
    }

    /// The same command, to be answered at once: Redis never blocks inside a transaction. Read its
    /// reply with [`Reply::unblocked`].
    pub fn without_blocking(&self) -> Request {
        if self.protocol() == Protocol::Memcached || self.is_part() {
            return self.clone();
        }
        transaction(std::slice::from_ref(self), self.dialect)
    }
}

fn timeout(request: &Request, at: TimeoutAt) -> Option<Blocking> {
    let args = request.args();
    let time = match at {
        TimeoutAt::First => seconds(args.get(1)?)?,
        TimeoutAt::Last => seconds(args.last()?)?,
        TimeoutAt::Option => {
            let at = args::find_option(request.command, &args, Role::Timeout)?;
            Duration::from_millis(parse_integer(args.get(at + 1)?)?.try_into().ok()?)
        }
    };
    Some(if time < Duration::from_millis(1) { Blocking::Forever } else { Blocking::For(time) })
}

/// Redis reads seconds with `strtold`, which knows more spellings than Rust, such as hex. One that
/// isn't understood here must still be kept off the shared connections, so it counts as 0: for ever.
fn seconds(text: &[u8]) -> Option<Duration> {
    let seconds = str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(0.0);
    if seconds < -0.001 {
        return None;
    }
    Some(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}

impl Reply {
    /// The command's own reply, from the reply to [`Request::without_blocking`].
    pub fn unblocked(self, resp3: bool) -> Reply {
        match Value::of(&self) {
            Some(Value::Array(results)) if self.status == Status::Done && results.len() == 1 => {
                self.edited_to(results[0].reply(resp3))
            }
            _ => self,
        }
    }
}
