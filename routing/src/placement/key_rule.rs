//! Which bytes of a key decide where it goes.

use memchr::{memchr, memmem};
use smallvec::SmallVec;

/// A key with a suffix. Any Memcached key and a salt as long fit on the stack.
pub(super) type KeyBuffer = SmallVec<[u8; 512]>;

/// A pool's `hash_tag`, `hash_stop` and `salt`, applied in that order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRule {
    /// The opening and closing byte around the part to hash.
    pub tag: Option<[u8; 2]>,
    /// Only what comes before this is hashed.
    pub stop: Option<Vec<u8>>,
    /// Appended to what is hashed.
    pub salt: Vec<u8>,
}

impl KeyRule {
    #[inline(always)]
    pub(crate) fn with_hashed_bytes<T>(&self, key: &[u8], place: impl FnOnce(&[u8]) -> T) -> T {
        let tagged = self.tag.and_then(|tag| between(tag, key)).unwrap_or(key);
        if self.stop.is_none() && self.salt.is_empty() {
            place(tagged)
        } else {
            self.with_stop_and_salt(tagged, place)
        }
    }

    #[inline(never)]
    fn with_stop_and_salt<T>(&self, mut hashed: &[u8], place: impl FnOnce(&[u8]) -> T) -> T {
        if let Some(end) = self.stop.as_ref().and_then(|stop| memmem::find(hashed, stop)) {
            hashed = &hashed[..end];
        }
        if self.salt.is_empty() {
            return place(hashed);
        }
        let mut salted = KeyBuffer::from_slice(hashed);
        salted.extend_from_slice(&self.salt);
        place(&salted)
    }
}

#[inline(always)]
fn between([open, close]: [u8; 2], key: &[u8]) -> Option<&[u8]> {
    if lacks(key, open) {
        return None;
    }
    let rest = &key[memchr(open, key)? + 1..];
    let length = memchr(close, rest)?;
    (length > 0).then(|| &rest[..length])
}

/// A quick test for keys that are too short for a call to `memchr` to pay. False for others.
#[inline]
fn lacks(key: &[u8], byte: u8) -> bool {
    fn at_either_end<const N: usize>(key: &[u8], byte: u8) -> bool {
        let has = |end: Option<&[u8; N]>| {
            end.is_none_or(|end| end.iter().fold(false, |found, &other| found | (other == byte)))
        };
        has(key.first_chunk()) | has(key.last_chunk())
    }
    match key.len() {
        8..=16 => !at_either_end::<8>(key, byte),
        17..=32 => !at_either_end::<16>(key, byte),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_is_found_anywhere_in_a_key_of_any_length() {
        for length in 3..40 {
            assert_eq!(between(*b"{}", &vec![b'k'; length]), None);
            for at in 0..length - 2 {
                let mut key = vec![b'k'; length];
                key[at..at + 3].copy_from_slice(b"{t}");
                assert_eq!(between(*b"{}", &key), Some(&b"t"[..]), "{at} of {length}");
            }
        }
    }

    #[test]
    fn picks_the_bytes_to_hash() {
        for (tag, stop, salt, key, expected) in [
            (None, None, "", "a{b}c", "a{b}c"),
            (Some(*b"{}"), None, "", "a{b}c{d}", "b"),
            (Some(*b"{}"), None, "", "a{}b{c}", "a{}b{c}"),
            (Some(*b"{}"), None, "", "}a{{b}}", "{b"),
            (Some(*b"{}"), None, "", "a{", "a{"),
            (Some(*b"::"), None, "", "user:7:name", "7"),
            (None, Some("|#|"), "", "a|#|b|#|c", "a"),
            (None, Some("|#|"), "", "a|#b", "a|#b"),
            (None, Some("|#|"), "", "|#|a", ""),
            (None, None, "salt", "a", "asalt"),
            (Some(*b"{}"), Some("|"), "!", "a|{b|c}", "b!"),
        ] {
            let rule = KeyRule { tag, stop: stop.map(Vec::from), salt: salt.into() };
            let hashed = rule.with_hashed_bytes(key.as_bytes(), <[u8]>::to_vec);
            assert_eq!(hashed, expected.as_bytes(), "{key}");
        }
    }
}
