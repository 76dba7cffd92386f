//! The `/region/cluster/` at the start of a key, and the aliases that it names.

use memchr::memmem;

/// The key after its `/region/cluster/`, or all of it if it doesn't start that way.
#[inline]
pub fn without_routing_prefix(key: &[u8]) -> &[u8] {
    let after_two_slashes = |rest| <[u8]>::splitn(rest, 3, |&byte| byte == b'/').nth(2);
    key.strip_prefix(b"/").and_then(after_two_slashes).unwrap_or(key)
}

/// Empty if the key has none.
#[inline]
pub(super) fn routing_prefix(key: &[u8]) -> &[u8] {
    &key[..key.len() - without_routing_prefix(key).len()]
}

/// Whether `text` is `/region/cluster/` and no more.
pub(crate) fn is_alias(text: &str) -> bool {
    !text.is_empty() && !text.contains("//") && without_routing_prefix(text.as_bytes()).is_empty()
}

/// The alias that stands in for the unknown clusters of a prefix's region.
pub(super) fn fallback(prefix: &[u8]) -> Vec<u8> {
    let region = prefix.split(|&byte| byte == b'/').nth(1).unwrap_or_default();
    [b"/", region, b"/fallback/"].concat()
}

/// Whether `pattern`, in which `*` is any text, matches `alias`. Each has exactly three slashes,
/// so no `*` can take one.
pub(super) fn matches(pattern: &[u8], alias: &[u8]) -> bool {
    let mut pieces = pattern.split(|&byte| byte == b'*');
    let first = pieces.next().unwrap_or_default();
    let Some(last) = pieces.next_back() else { return pattern == alias };
    let middle = alias.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let after = |rest, piece: &[u8]| <[u8]>::get(rest, memmem::find(rest, piece)? + piece.len()..);
    middle.and_then(|middle| pieces.try_fold(middle, after)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_at_the_third_slash() {
        for (key, prefix) in [
            ("/a/b/c/d", "/a/b/"),
            ("/a/b/", "/a/b/"),
            ("///k", "///"),
            ("/a/b", ""),
            ("a/b/c/d", ""),
        ] {
            assert_eq!(routing_prefix(key.as_bytes()), prefix.as_bytes(), "{key}");
        }
    }

    #[test]
    fn a_star_stays_within_its_segment() {
        for (pattern, expected) in [
            ("/*/*/", true),
            ("/*/wan/", true),
            ("/e*s*/**n/", true),
            ("/east*/*wan/", true),
            ("/east/wan/", true),
            ("/*wan*/*/", false),
            ("/east*t/wan/", false),
            ("/*/wa/", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), b"/east/wan/"), expected, "{pattern}");
        }
    }
}
