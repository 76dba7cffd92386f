//! The journal's bytes, as `docs/journal.md` describes them.
//!
//! A journal written by one release must open in every later one: add kinds and versions, and
//! never change what exists.

const MAGIC: &[u8; 8] = b"CWJOURNL";
const VERSION: u32 = 1;
const FILE_HEADER_LEN: usize = 12;
const RECORD_HEADER_LEN: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// The key must be deleted.
    Pending(&'a [u8]),
    /// The key has been deleted.
    Done(&'a [u8]),
    /// A write to the key may still land, until this Unix time in milliseconds.
    Held(&'a [u8], u64),
    Released(&'a [u8]),
    /// Keys have been lost from the backlog, so the server must be flushed.
    Overflowed,
    /// A client must assume that its flush worked, so the proxy owes the server one.
    FlushOwed,
    Flushed,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it is not a Cacheway journal")]
    NotAJournal,
    #[error("it has format version {0}, which a newer Cacheway wrote")]
    Newer(u32),
    #[error("it is damaged at byte {0}")]
    Damaged(usize),
}

pub fn file_header() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

pub fn append(out: &mut Vec<u8>, backlog: &str, record: Record) {
    let (kind, key, until) = match record {
        Record::Pending(key) => (1, key, None),
        Record::Done(key) => (2, key, None),
        Record::Held(key, until) => (3, key, Some(until.to_le_bytes())),
        Record::Released(key) => (4, key, None),
        Record::Overflowed => (5, &[][..], None),
        Record::FlushOwed => (6, &[][..], None),
        Record::Flushed => (7, &[][..], None),
    };
    let start = out.len();
    out.resize(start + RECORD_HEADER_LEN, 0);
    out.push(kind);
    out.extend((backlog.len() as u16).to_le_bytes());
    out.extend(backlog.as_bytes());
    out.extend(until.iter().flatten());
    out.extend(key);

    let (header, body) = out[start..].split_at_mut(RECORD_HEADER_LEN);
    let length = (body.len() as u32).to_le_bytes();
    header[..4].copy_from_slice(&length);
    // The length has a checksum of its own, or a damaged one would pass for a torn tail.
    header[4..8].copy_from_slice(&crc32fast::hash(&length).to_le_bytes());
    header[8..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
}

/// Hands each record to `apply`. Returns the length of the torn tail, which nobody was told of.
pub fn read<'a>(
    file: &'a [u8],
    mut apply: impl FnMut(&'a str, Record<'a>),
) -> Result<usize, Unreadable> {
    let version =
        file.strip_prefix(MAGIC).and_then(|rest| word(rest, 0)).ok_or(Unreadable::NotAJournal)?;
    if version != VERSION {
        return Err(if version > VERSION {
            Unreadable::Newer(version)
        } else {
            Unreadable::NotAJournal
        });
    }
    // A power cut can leave zeros where the file had grown and its blocks weren't written yet.
    let written = file.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let mut at = FILE_HEADER_LEN;
    while at < file.len() {
        let length = word(file, at)
            .filter(|length| word(file, at + 4) == Some(crc32fast::hash(&length.to_le_bytes())));
        let start = at + RECORD_HEADER_LEN;
        let end = start + length.unwrap_or(0) as usize;
        let body = file
            .get(start..end)
            .filter(|body| length.is_some() && word(file, at + 8) == Some(crc32fast::hash(body)));
        match body {
            Some(body) => {
                let (backlog, record) = parse(body).ok_or(Unreadable::Damaged(at))?;
                apply(backlog, record);
            }
            None if end > file.len()
                || (written < end && is_unwritten_block(file, written, at, end)) =>
            {
                return Ok(file.len() - at);
            }
            None => return Err(Unreadable::Damaged(at)),
        }
        at = end;
    }
    Ok(0)
}

/// Whether the zeros from `written` on cover the whole record, or begin at a sector within it. A
/// key may end in zeros of its own, and those must not excuse damage.
fn is_unwritten_block(file: &[u8], written: usize, start: usize, end: usize) -> bool {
    const SECTOR: usize = 512;
    written <= start || written.next_multiple_of(SECTOR) < end.min(file.len())
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_le_bytes)
}

fn parse(body: &[u8]) -> Option<(&str, Record<'_>)> {
    let (&[kind, low, high], rest) = body.split_first_chunk()?;
    let (backlog, key) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
    let record = match (kind, key.len()) {
        (1, 2..) => Record::Pending(key),
        (2, 2..) => Record::Done(key),
        (3, 10..) => key
            .split_first_chunk()
            .map(|(until, key)| Record::Held(key, u64::from_le_bytes(*until)))?,
        (4, 2..) => Record::Released(key),
        (5, 0) => Record::Overflowed,
        (6, 0) => Record::FlushOwed,
        (7, 0) => Record::Flushed,
        _ => return None,
    };
    Some((str::from_utf8(backlog).ok()?, record))
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECORDS: [Record; 7] = [
        Record::Pending(b"\0\0user:1"),
        Record::Held(b"\0\0user:1", 1_800_000_000_000),
        Record::Released(b"\0\0user:1"),
        Record::Overflowed,
        Record::FlushOwed,
        Record::Flushed,
        Record::Done(b"\x03\0ends in zeros\0\0"),
    ];

    fn sample() -> Vec<u8> {
        let mut file = file_header();
        for record in RECORDS {
            append(&mut file, "10.0.0.1:11211", record);
        }
        file
    }

    fn records(file: &[u8]) -> Result<Vec<Record<'_>>, Unreadable> {
        let mut records = Vec::new();
        read(file, |_, record| records.push(record)).map(|_| records)
    }

    #[test]
    fn a_version_1_file_opens() {
        let file = include_bytes!("../../../tests/fixtures/journal-v1");
        assert_eq!(records(file).unwrap(), RECORDS);
        assert_eq!(sample(), file, "a new format needs a new version and a fixture of its own");
    }

    #[test]
    fn a_tail_torn_anywhere_is_dropped() {
        let file = sample();
        for length in FILE_HEADER_LEN..file.len() {
            let kept = records(&file[..length]).unwrap();
            assert!(kept.len() < RECORDS.len() && RECORDS.starts_with(&kept), "cut at {length}");
        }
    }

    #[test]
    fn blocks_that_were_never_written_are_dropped() {
        let mut file = sample();
        let whole = file.len();
        append(&mut file, "a", Record::Pending(&[b'k'; 600]));
        for zeros_from in [512, whole] {
            file[zeros_from..].fill(0);
            assert_eq!(records(&file).unwrap(), RECORDS);
        }
    }

    #[test]
    fn any_flipped_bit_is_reported() {
        for bit in 0..sample().len() * 8 {
            let mut file = sample();
            file[bit / 8] ^= 1 << (bit % 8);
            assert!(records(&file).is_err(), "bit {bit}");
        }
    }
}
