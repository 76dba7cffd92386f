//! The ways in which a server can answer other than once for each request.

/// The replies on a connection that no refusal touches, since a client learns from them what the
/// server can do.
pub const FIRST_REPLIES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slip {
    /// It does this many requests, and answers none of them.
    Skips(usize),
    /// It sends its last reply again, whoever that was for.
    Repeats,
    AddsError,
    /// It answers with an error instead of doing the request.
    Refuses,
    /// It does the request, and answers as a proxy whose own server has failed.
    FailsUpstream,
    /// memcached at a `get`: one error stands for all the replies that it hasn't sent.
    RunsOutOfBuffers,
}

impl Slip {
    /// Whether it can befall the request that `input` starts with.
    pub fn suits(self, input: &[u8], replies_so_far: usize, is_in_transaction: bool) -> bool {
        match self {
            Slip::Skips(_) | Slip::Repeats | Slip::AddsError => true,
            Slip::Refuses | Slip::FailsUpstream => {
                let sets_state = ["MULTI", "WATCH", "UNWATCH"].iter().any(|name| is(input, name));
                replies_so_far >= FIRST_REPLIES && !is_in_transaction && !sets_state
            }
            Slip::RunsOutOfBuffers => input.starts_with(b"get") || input.starts_with(b"gat"),
        }
    }
}

/// Whether `input` starts with the Redis command of this name.
pub fn is(input: &[u8], name: &str) -> bool {
    let word = input.split(|&byte| byte == b'\n').nth(2).unwrap_or_default();
    input.starts_with(b"*") && word.trim_ascii_end().eq_ignore_ascii_case(name.as_bytes())
}
