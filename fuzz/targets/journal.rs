//! What is read from a journal writes back as the same bytes, and a cut one keeps its first records.
#![no_main]

#[path = "../../proxy/src/journal/format.rs"]
mod format;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(bytes);
    check(&sealed(bytes));
});

/// Makes each line a record's body, since mutation alone rarely gets past a checksum.
fn sealed(bytes: &[u8]) -> Vec<u8> {
    let mut file = format::file_header();
    for body in bytes.split(|&byte| byte == b'\n') {
        let length = (body.len() as u32).to_le_bytes();
        file.extend(length);
        file.extend(crc32fast::hash(&length).to_le_bytes());
        file.extend(crc32fast::hash(body).to_le_bytes());
        file.extend(body);
    }
    file
}

fn check(file: &[u8]) {
    let Some(records) = rewritten(file) else { return };
    let cut = crc32fast::hash(file) as usize % (records.len() + 1);
    let torn = [&format::file_header(), &records[..cut]].concat();
    assert!(records.starts_with(&rewritten(&torn).expect("a torn tail is not damage")));
}

/// The file's whole records, or `None` if it is refused.
fn rewritten(file: &[u8]) -> Option<Vec<u8>> {
    let mut again = Vec::new();
    let ending =
        format::read(file, |backlog, record| format::append(&mut again, backlog, record)).ok()?;
    let header = if ending.is_current { format::FILE_HEADER_LEN } else { format::MARK_AT };
    assert_eq!(again, file[header..ending.len]);
    Some(again)
}
