//! Marking CAS tokens with the copy that issued them.
//!
//! Each server counts its tokens up from one, so one server's token can match on another by
//! chance. With a mask for each copy, a token that reaches the wrong copy never matches.

use super::edit::edit_words;
use super::line::Fields;
use super::tokens;
use crate::command::Syntax;
use crate::request::{Reply, Request, Status};

pub(crate) fn is_used(request: &Request) -> bool {
    if request.command.syntax.is_meta() {
        Fields::of(request).words.iter().any(|flag| flag[0] == b'c' || holds_token(flag))
    } else {
        request.command.uses_cas
    }
}

pub(crate) fn mask_request(request: &Request, mask: u64) -> Request {
    let syntax = request.command.syntax;
    if syntax != Syntax::Cas && !syntax.is_meta() {
        return request.clone();
    }
    let fields = Fields::of(request);
    let mut words = fields.owned_words();
    match (syntax, words.as_mut_slice()) {
        (Syntax::Cas, [.., token]) => apply(token, 0, mask),
        (_, flags) => {
            for flag in flags.iter_mut().filter(|flag| holds_token(flag)) {
                apply(flag, 1, mask);
            }
        }
    }
    fields.rebuild(request.key(), &words)
}

impl Reply {
    /// The same Memcached reply with `mask` XORed into its CAS token.
    pub fn with_cas_mask(self, mask: u64) -> Reply {
        if self.status != Status::Done {
            return self;
        }
        edit_words(self, |words| match words.as_mut_slice() {
            [code, _, _, _, token] if code == b"VALUE" => apply(token, 0, mask),
            [code, ..] if code == b"VALUE" => {}
            flags => {
                for flag in flags.iter_mut().filter(|flag| flag[0] == b'c') {
                    apply(flag, 1, mask);
                }
            }
        })
    }
}

/// `C` is the token to compare with, and `E` the one to store, in newer memcached versions.
fn holds_token(flag: &[u8]) -> bool {
    matches!(flag[0], b'C' | b'E')
}

/// Masks the number that starts at `from` in `word`. 0 stays, since it stands for no token.
fn apply(word: &mut Vec<u8>, from: usize, mask: u64) {
    if let Some(token) = tokens::unsigned(&word[from..]).filter(|&token| token != 0) {
        word.splice(from.., (token ^ mask).to_string().into_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::memcached::MA;
    use crate::memcached::line::Line;

    #[test]
    fn every_token_but_zero_is_masked() {
        for (flag, masked) in [("C1", "C9"), ("E1", "E9"), ("C0", "C0")] {
            let request = Line::new(&MA, b"k").word(flag.as_bytes()).finish(&[]);
            assert!(is_used(&request), "{flag}");
            assert_eq!(Fields::of(&mask_request(&request, 8)).words[..], [masked.as_bytes()]);
        }
    }
}
