//! The notes that keep each `discover` pool's last good list, for a start during a DNS failure.

use std::sync::Arc;

use cacheway_routing::config::{Discovered, Discovery, Found};
use serde::{Deserialize, Serialize};

use crate::journal::{Journal, read_note};

const PREFIX: &str = "discovered/";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Note {
    version: u32,
    servers: Vec<Found>,
}

pub fn read(journal: &Journal, discovery: &Discovery) -> Option<Vec<Found>> {
    let name = note_name(discovery);
    let servers = parse(&journal.note(&name)?);
    if servers.is_none() {
        tracing::warn!(note = name, "can't read the note; the pool has only what DNS answers");
    }
    servers
}

/// Replaces all the notes, so that there is one for each `discover` of the config.
pub fn keep(journal: &Arc<Journal>, discovered: &Discovered) {
    let mut notes: Vec<_> = discovered.iter().map(|(it, found)| (note_name(it), found)).collect();
    notes.sort_by(|a, b| a.0.cmp(&b.0));
    for known in journal.notes_under(PREFIX) {
        let known = format!("{PREFIX}{known}");
        if notes.iter().all(|(name, _)| *name != known) {
            journal.remove_note(&known);
        }
    }
    for (name, servers) in notes {
        let note = Note { version: VERSION, servers: servers.clone() };
        journal.keep_json_note(&name, &note);
    }
}

fn note_name(discovery: &Discovery) -> String {
    let kind = if matches!(discovery, Discovery::Srv(_)) { "srv" } else { "dns" };
    format!("{PREFIX}{kind}/{discovery}")
}

fn parse(content: &[u8]) -> Option<Vec<Found>> {
    let note: Note = read_note(content, VERSION)?;
    (!note.servers.is_empty()).then_some(note.servers)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../../tests/fixtures/notes/discovered-v1.json");

    #[test]
    fn a_note_of_version_1_opens_and_a_later_or_broken_one_does_not() {
        let servers = parse(SAMPLE.as_bytes()).unwrap();
        let expected = [("a.example.:11211", 10, 3), ("[::1]:11211", 20, 0)];
        let found = |(address, priority, weight): (&str, _, _)| {
            Found::new(address.parse().unwrap(), priority, weight)
        };
        assert_eq!(servers, expected.map(found));
        assert_eq!(parse(SAMPLE.replace(r#""version":1"#, r#""version":2"#).as_bytes()), None);
        assert_eq!(parse(&SAMPLE.as_bytes()[..40]), None);
    }
}
