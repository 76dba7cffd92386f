//! The journal's bytes, as `docs/journal.md` describes them.
//!
//! A journal written by one release must open in every later one: add kinds and versions, and
//! never change what exists.

use std::io::{self, BufRead, Read};

const MAGIC: &[u8; 8] = b"CWJOURNL";
const VERSION: u32 = 3;
const RECORD_HEADER_LEN: usize = 12;

/// Where the mark is, which says how much of the file has been synced. Version 1 has none.
pub const MARK_AT: usize = 12;
const MARK_LEN: usize = 12;
pub const FILE_HEADER_LEN: usize = MARK_AT + MARK_LEN;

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
    /// No value on the server lives for more than this many milliseconds.
    Lifetime(u64),
    /// The server's values mustn't be read for this many milliseconds. 0 ends a quarantine.
    Quarantine(u64),
    /// The proxy has stopped, and the file has all that it had acknowledged.
    Closed,
    /// The whole of the named note. An empty one is removed.
    Note(&'a [u8]),
}

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it is not a Cacheway journal")]
    NotAJournal,
    #[error("it has format version {0}, which a newer Cacheway wrote")]
    Newer(u32),
    #[error("it is damaged at byte {0}")]
    Damaged(usize),
    #[error("it has lost records: {synced} bytes were written, and only {whole} are left")]
    Shortened { whole: usize, synced: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// How a file ends.
#[derive(Debug, PartialEq, Eq)]
pub struct Ending {
    /// The length up to the end of the last whole record, other than [`Record::Closed`].
    pub len: usize,
    pub tail: Tail,
    /// Whether records may be appended, which is not so in an earlier version's file.
    pub is_current: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Tail {
    None,
    /// Part of a write that nobody was told of.
    Torn,
    Closed,
}

/// That of a file with no records.
pub fn file_header() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes(), &mark(FILE_HEADER_LEN)].concat()
}

pub fn mark(synced: usize) -> Vec<u8> {
    let length = (synced as u64).to_le_bytes();
    [&length[..], &crc32fast::hash(&length).to_le_bytes()].concat()
}

pub fn append(out: &mut Vec<u8>, backlog: &str, record: Record) {
    let (kind, key, time) = match record {
        Record::Pending(key) => (1, key, None),
        Record::Done(key) => (2, key, None),
        Record::Held(key, until) => (3, key, Some(until.to_le_bytes())),
        Record::Released(key) => (4, key, None),
        Record::Overflowed => (5, &[][..], None),
        Record::FlushOwed => (6, &[][..], None),
        Record::Flushed => (7, &[][..], None),
        Record::Lifetime(time) => (8, &[][..], Some(time.to_le_bytes())),
        Record::Quarantine(time) => (9, &[][..], Some(time.to_le_bytes())),
        Record::Closed => (10, &[][..], None),
        Record::Note(content) => (11, content, None),
    };
    let start = out.len();
    out.resize(start + RECORD_HEADER_LEN, 0);
    out.push(kind);
    out.extend((backlog.len() as u16).to_le_bytes());
    out.extend(backlog.as_bytes());
    out.extend(time.iter().flatten());
    out.extend(key);

    let (header, body) = out[start..].split_at_mut(RECORD_HEADER_LEN);
    let length = (body.len() as u32).to_le_bytes();
    header[..4].copy_from_slice(&length);
    // The length has a checksum of its own, or a damaged one would pass for a torn tail.
    header[4..8].copy_from_slice(&crc32fast::hash(&length).to_le_bytes());
    header[8..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
}

/// `records` are whole, as [`append`] has made them.
pub fn has_only_notes(mut records: &[u8]) -> bool {
    while let Some(length) = word(records, 0) {
        let Some((record, rest)) = records.split_at_checked(RECORD_HEADER_LEN + length as usize)
        else {
            return false;
        };
        if !matches!(parse(&record[RECORD_HEADER_LEN..]), Some((_, Record::Note(_)))) {
            return false;
        }
        records = rest;
    }
    true
}

/// Hands each record but [`Record::Closed`] to `apply`. Only one is in memory at a time.
pub fn read(
    mut file: impl BufRead,
    mut apply: impl FnMut(&str, Record),
) -> Result<Ending, Unreadable> {
    let (version, synced) = read_header(&mut file)?;
    let mut len = if synced.is_some() { FILE_HEADER_LEN } else { MARK_AT };
    let mut bytes = Vec::new();
    let tail = loop {
        bytes.clear();
        let is_whole = read_record(&mut file, &mut bytes)?;
        if bytes.is_empty() {
            break Tail::None;
        }
        if !is_whole {
            break Tail::Torn;
        }
        let Some(body) = checked_body(&bytes) else {
            if ends_in_unwritten_block(&bytes, len) && has_only_zeros(&mut file)? {
                break Tail::Torn;
            }
            return Err(Unreadable::Damaged(len));
        };
        match parse(body) {
            Some(("", Record::Closed)) if file.fill_buf()?.is_empty() => break Tail::Closed,
            Some((_, Record::Closed)) | None => return Err(Unreadable::Damaged(len)),
            Some((_, Record::Note(_))) if version < 3 => return Err(Unreadable::Damaged(len)),
            Some((backlog, record)) => apply(backlog, record),
        }
        len += bytes.len();
    };
    match synced {
        Some(synced) if (len as u64) < synced => Err(Unreadable::Shortened { whole: len, synced }),
        _ => Ok(Ending { len, tail, is_current: version == VERSION }),
    }
}

/// Returns the version, and what the mark says if that has one.
fn read_header(file: &mut impl Read) -> Result<(u32, Option<u64>), Unreadable> {
    let mut header = Vec::new();
    read_more(file, &mut header, MARK_AT)?;
    let version = match header.strip_prefix(MAGIC).and_then(|rest| word(rest, 0)) {
        None | Some(0) => return Err(Unreadable::NotAJournal),
        Some(1) => return Ok((1, None)),
        Some(version @ ..=VERSION) => version,
        Some(newer) => return Err(Unreadable::Newer(newer)),
    };
    read_more(file, &mut header, MARK_LEN)?;
    match header[MARK_AT..].split_first_chunk() {
        Some((length, checksum)) if word(checksum, 0) == Some(crc32fast::hash(length)) => {
            Ok((version, Some(u64::from_le_bytes(*length))))
        }
        _ => Err(Unreadable::Damaged(MARK_AT)),
    }
}

/// Returns false if the file ends within the record. One with a damaged length is only its header.
fn read_record(file: &mut impl Read, bytes: &mut Vec<u8>) -> io::Result<bool> {
    Ok(read_more(file, bytes, RECORD_HEADER_LEN)?
        && read_more(file, bytes, checked_length(bytes).unwrap_or(0) as usize)?)
}

/// Returns whether the file had that many bytes.
fn read_more(file: &mut impl Read, bytes: &mut Vec<u8>, count: usize) -> io::Result<bool> {
    Ok(file.take(count as u64).read_to_end(bytes)? == count)
}

fn checked_length(record: &[u8]) -> Option<u32> {
    let length = word(record, 0)?;
    (word(record, 4)? == crc32fast::hash(&length.to_le_bytes())).then_some(length)
}

fn checked_body(record: &[u8]) -> Option<&[u8]> {
    checked_length(record)?;
    let body = &record[RECORD_HEADER_LEN..];
    (word(record, 8)? == crc32fast::hash(body)).then_some(body)
}

/// A power cut can leave zeros where the file had grown and its blocks weren't written yet. They cover
/// the whole record, or begin at a sector within it. A key may end in zeros of its own, and those must
/// not excuse damage.
fn ends_in_unwritten_block(record: &[u8], starts_at: usize) -> bool {
    const SECTOR: usize = 512;
    record.iter().rposition(|&byte| byte != 0).is_none_or(|last| {
        (starts_at + last + 1).next_multiple_of(SECTOR) < starts_at + record.len()
    })
}

fn has_only_zeros(file: impl BufRead) -> io::Result<bool> {
    for byte in file.bytes() {
        if byte? != 0 {
            return Ok(false);
        }
    }
    Ok(true)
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
        (8, 8) => Record::Lifetime(u64::from_le_bytes(*key.first_chunk()?)),
        (9, 8) => Record::Quarantine(u64::from_le_bytes(*key.first_chunk()?)),
        (10, 0) => Record::Closed,
        (11, _) => Record::Note(key),
        _ => return None,
    };
    Some((str::from_utf8(backlog).ok()?, record))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERVER: &str = "10.0.0.1:11211";

    /// Version 1 has the first seven, and version 2 the first nine.
    const RECORDS: [Record; 10] = [
        Record::Pending(b"\0\0user:1"),
        Record::Held(b"\0\0user:1", 1_800_000_000_000),
        Record::Released(b"\0\0user:1"),
        Record::Overflowed,
        Record::FlushOwed,
        Record::Flushed,
        Record::Done(b"\x03\0ends in zeros\0\0"),
        Record::Lifetime(10_000),
        Record::Quarantine(12_000),
        Record::Note(br#"{"version":1}"#),
    ];

    /// A file of which nothing is known to have been synced.
    fn unsynced() -> Vec<u8> {
        let mut file = file_header();
        for record in RECORDS {
            append(&mut file, SERVER, record);
        }
        file
    }

    fn synced() -> Vec<u8> {
        let mut file = unsynced();
        let mark = mark(file.len());
        file[MARK_AT..FILE_HEADER_LEN].copy_from_slice(&mark);
        file
    }

    /// How many of [`RECORDS`] the file has, and how it ends.
    fn records(file: &[u8]) -> Result<(usize, Tail), Unreadable> {
        let mut count = 0;
        let ending = read(file, |backlog, record| {
            assert_eq!((backlog, record), (SERVER, RECORDS[count]));
            count += 1;
        })?;
        Ok((count, ending.tail))
    }

    #[test]
    fn a_version_1_file_opens() {
        let file = include_bytes!("../../../tests/fixtures/journal-v1");
        assert_eq!(records(file).unwrap(), (7, Tail::None));
        assert_eq!(records(&file[..file.len() - 1]).unwrap(), (6, Tail::Torn));
    }

    #[test]
    fn a_version_2_file_opens() {
        let file = include_bytes!("../../../tests/fixtures/journal-v2");
        assert_eq!(records(file).unwrap(), (9, Tail::Closed));
        assert!(!read(&file[..], |_, _| {}).unwrap().is_current);
    }

    #[test]
    fn a_version_3_file_opens() {
        let file = include_bytes!("../../../tests/fixtures/journal-v3");
        assert_eq!(records(file).unwrap(), (RECORDS.len(), Tail::Closed));
        let mut sample = synced();
        append(&mut sample, "", Record::Closed);
        assert_eq!(sample, file, "a new format needs a new version and a fixture of its own");
    }

    #[test]
    fn a_tail_torn_anywhere_is_dropped() {
        let file = unsynced();
        for length in FILE_HEADER_LEN..file.len() {
            assert!(records(&file[..length]).unwrap().0 < RECORDS.len(), "cut at {length}");
        }
    }

    #[test]
    fn what_was_synced_is_missed_if_it_is_cut_off_or_zeroed() {
        let whole = synced();
        let last_written = whole.iter().rposition(|&byte| byte != 0).unwrap();
        for length in 0..whole.len() {
            assert!(records(&whole[..length]).is_err(), "cut at {length}");
            let mut zeroed = whole.clone();
            zeroed[length.min(last_written)..].fill(0);
            assert!(records(&zeroed).is_err(), "zeroed from {length}");
        }
    }

    #[test]
    fn blocks_that_were_never_written_are_dropped() {
        let mut file = synced();
        let whole = file.len();
        append(&mut file, "a", Record::Pending(&[b'k'; 600]));
        for zeros_from in [512, whole] {
            file[zeros_from..].fill(0);
            assert_eq!(records(&file).unwrap(), (RECORDS.len(), Tail::Torn));
        }
    }

    #[test]
    fn any_flipped_bit_is_reported() {
        for bit in 0..unsynced().len() * 8 {
            let mut file = unsynced();
            file[bit / 8] ^= 1 << (bit % 8);
            assert!(records(&file).is_err(), "bit {bit}");
        }
    }
}
