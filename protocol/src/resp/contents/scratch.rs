//! The key in which a transaction builds a structure, before it renames it. No other client sees it.

use crc::{CRC_16_XMODEM, Crc};

const SUFFIX: &[u8] = b"|cw:copy";

/// Redis Cluster's slot is the low 14 bits of this checksum.
static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

/// A name that starts with `key`, so that an ACL's patterns treat it alike, and has the same slot.
///
/// A hash tag in `key` sees to the slot. For a key without one, the last two bytes steer the checksum.
/// Four pairs of bytes do that, and one is taken that can't close a tag.
pub(super) fn beside(key: &[u8]) -> Vec<u8> {
    let mut name = [key, SUFFIX].concat();
    let wanted = CRC.checksum(key);
    let so_far = CRC.checksum(&name);
    let mut endings = (0..4).map(|high| (rewound(wanted ^ high << 14) ^ so_far).to_be_bytes());
    name.extend(endings.find(|ending| !ending.contains(&b'}')).unwrap_or_default());
    name
}

/// The state from which two zero bytes lead to `checksum`.
fn rewound(mut checksum: u16) -> u16 {
    for _ in 0..16 {
        let was_reduced = checksum & 1 == 1;
        checksum =
            if was_reduced { (checksum ^ CRC_16_XMODEM.poly) >> 1 | 0x8000 } else { checksum >> 1 };
    }
    checksum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_checksum_is_met_without_closing_a_tag() {
        for ending in 0..=u16::MAX {
            let key = [b"open{", &ending.to_be_bytes()[..]].concat();
            let name = beside(&key);
            assert_eq!(CRC.checksum(&name) % 16384, CRC.checksum(&key) % 16384);
            assert!(!name.strip_prefix(&key[..]).unwrap().contains(&b'}'));
        }
    }
}
