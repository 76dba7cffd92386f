//! Redis's patterns: `*`, `?`, `[a-c]`, `[^a-c]` and `\` to escape, on bytes. None is malformed.

use cacheway_protocol::{Reply, resp};

/// Matching one key takes at most its length times this many steps.
const MAX_PATTERN: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Glob<'a>(&'a [u8]);

impl<'a> Glob<'a> {
    pub fn new(pattern: &'a [u8]) -> Result<Glob<'a>, Reply> {
        if pattern.len() > MAX_PATTERN {
            let text = format!("ERR a memory pool takes patterns of up to {MAX_PATTERN} bytes");
            return Err(resp::error(text));
        }
        Ok(Glob(pattern))
    }

    pub fn matches(self, mut text: &[u8]) -> bool {
        // Only the last `*` is ever tried again: whatever an earlier one could take, it can too.
        let mut retry = None;
        let mut pattern = self.0;
        while let [byte, rest @ ..] = text {
            if let [b'*', after @ ..] = pattern {
                retry = Some((pattern, rest));
                pattern = after;
            } else if let Some(next) = after_match(pattern, *byte).map(|it| (it, rest)).or(retry) {
                (pattern, text) = next;
            } else {
                return false;
            }
        }
        pattern.iter().all(|&byte| byte == b'*')
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn after_match(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (is_match, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_listed, rest) = find_in_class(class, byte);
            (!is_listed, rest)
        }
        [b'[', class @ ..] => find_in_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    is_match.then_some(rest)
}

/// Whether a class lists `byte`, and what follows the class.
fn find_in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_listed = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (is_listed, class),
            [b']', rest @ ..] => return (is_listed, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        is_listed |= (*from..=*to).contains(&byte);
        class = rest;
    }
}
