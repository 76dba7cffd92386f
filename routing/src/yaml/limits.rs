//! How large and how deep a document may be.

use super::problem::{Position, Problem};

/// The largest file that is read.
pub const MAX_BYTES: usize = 8 << 20;
/// How deep maps and lists may nest, through aliases too. It bounds every recursion over the tree.
pub(super) const MAX_DEPTH: usize = 100;
/// Keys and values in all, counting what an alias stands for each time it is used.
pub(super) const MAX_NODES: usize = 1_000_000;
/// The nodes' text, counted alike. Each also pays for the keys above it, which a probe spells out.
pub(super) const MAX_TEXT_BYTES: usize = 128 << 20;

pub(super) fn too_much(position: Position) -> Problem {
    let mebibytes = MAX_TEXT_BYTES >> 20;
    let message =
        format!("the file expands to more than {MAX_NODES} values or {mebibytes} MiB of text");
    Problem::new(position, message)
}

pub(super) fn too_deep(position: Position) -> Problem {
    Problem::new(position, format!("maps and lists nest more than {MAX_DEPTH} levels deep here"))
}

/// Refuses plain excess before the parser, which keeps every node and takes time by the square of
/// the brackets' depth. This is only an estimate; `load` holds the tree itself to the limits.
pub(super) fn skim(text: &str) -> Result<(), Problem> {
    let bytes = text.as_bytes();
    let mut at = 0;
    let mut depth = 0;
    let mut separators = 0;
    // Inside unquoted text, quotes mean nothing, and outside all brackets neither do brackets.
    let mut in_plain_text = false;
    while let Some(&byte) = bytes.get(at) {
        let rest = &bytes[at + 1..];
        let before_space = rest.first().is_none_or(u8::is_ascii_whitespace);
        let after_space = bytes[..at].last().is_none_or(u8::is_ascii_whitespace);
        match byte {
            b'#' if after_space => at += length_until(rest, |byte| byte == b'\n'),
            b'"' | b'\'' if !in_plain_text => at += quoted_length(rest, byte),
            b'&' | b'!' if !in_plain_text => {
                at += length_until(rest, |byte| b" \t\n,[]{}".contains(&byte));
            }
            b'[' | b'{' if depth > 0 || !in_plain_text => {
                depth += 1;
                in_plain_text = false;
            }
            b']' | b'}' if depth > 0 => {
                depth -= 1;
                in_plain_text = false;
            }
            b',' if depth > 0 => in_plain_text = false,
            b'\n' if depth == 0 => in_plain_text = false,
            b':' if before_space || (depth > 0 && !in_plain_text) => in_plain_text = false,
            b'-' if rest.starts_with(b"-- ") && !in_plain_text => at += 2,
            b'-' | b'?' if before_space => {}
            b' ' | b'\t' | b'\n' => {}
            _ => in_plain_text = true,
        }
        separators += usize::from(!in_plain_text && b",:-?".contains(&byte));
        if separators > MAX_NODES {
            return Err(too_much(Position::after(text.get(..at).unwrap_or(text))));
        }
        if depth > MAX_DEPTH {
            return Err(too_deep(Position::after(&text[..at])));
        }
        at += 1;
    }
    Ok(())
}

fn length_until(bytes: &[u8], ends: impl Fn(u8) -> bool) -> usize {
    bytes.iter().take_while(|&&byte| !ends(byte)).count()
}

/// The length of quoted text, with its closing quote.
fn quoted_length(bytes: &[u8], quote: u8) -> usize {
    let mut length = 0;
    while let Some(&byte) = bytes.get(length) {
        length += if byte == b'\\' && quote == b'"' { 2 } else { 1 };
        if byte == quote {
            break;
        }
    }
    length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_only_brackets_that_nest() {
        for (repeated, nests) in [
            ("[", true),
            ("{a: ", true),
            ("--- [", true),
            ("&a [", true),
            ("[']', ", true),
            ("{\"\\\"}\":", true),
            ("[ # ]\n", true),
            ("[it's, ", true),
            ("- [a, {b: c}]\n", false),
            ("user[: a\n", false),
            ("\"[\": '{'\n", false),
            ("a: b # [\n", false),
        ] {
            let result = skim(&repeated.repeat(MAX_DEPTH + 1));
            assert_eq!(result.is_err(), nests, "{repeated}");
        }
    }
}
