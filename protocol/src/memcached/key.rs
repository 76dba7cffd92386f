//! Keys: which can be written as they are, and the base64 form for the rest.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

/// The longest key that memcached takes, as written on the line.
pub(super) const MAX_LEN: usize = 250;

const LENIENT: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::RequireNone),
);

/// Whether memcached reads `key` back from a line as the same single word.
pub(super) fn is_plain(key: &[u8]) -> bool {
    (1..=MAX_LEN).contains(&key.len()) && memchr::memchr3(b' ', b'\n', 0, key).is_none()
}

pub(super) fn encode(key: &[u8]) -> Vec<u8> {
    STANDARD.encode(key).into_bytes()
}

/// Decodes as memcached does, so that every spelling of a key reaches the same server: foreign
/// bytes are skipped, and the first group with padding is the last.
pub(super) fn decode(text: &[u8]) -> Option<Vec<u8>> {
    let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/=".contains(byte);
    let mut digits: Vec<u8> = text.iter().copied().filter(is_digit).collect();
    if !digits.len().is_multiple_of(4) {
        return None;
    }
    if let Some(first_pad) = digits.iter().position(|&digit| digit == b'=') {
        digits.truncate(first_pad / 4 * 4 + 4);
    }
    let mut pads = 0;
    for pad in digits.iter_mut().filter(|digit| **digit == b'=') {
        *pad = b'A';
        pads += 1;
    }
    if pads > 2 {
        return None;
    }
    let mut key = LENIENT.decode(digits).ok()?;
    key.truncate(key.len() - pads);
    (!key.is_empty()).then_some(key)
}
