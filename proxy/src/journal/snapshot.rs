//! Records that say what the state does, made a piece at a time while the state goes on changing.
//!
//! Every record that is logged meanwhile must be written between the pieces, in its order. Each piece
//! is then true at its place, and the whole is true at its end.

use super::format::{self, Record};
use super::state::{Cursor, Flush, Stage, State, unix_millis};

pub struct Snapshot {
    /// The backlogs whose keys are yet to come.
    left: Vec<(String, Cursor)>,
}

impl Snapshot {
    /// Writes all but the pending keys.
    pub fn begin(state: &State, out: &mut Vec<u8>) -> Snapshot {
        for (name, note) in &state.notes {
            format::append(out, name, Record::Note(note));
        }
        for (name, ledger) in &state.ledgers {
            let mut append = |record| format::append(out, name, record);
            for record in ledger.expiry.records() {
                append(record);
            }
            match ledger.flush {
                Some(Flush::Owed) => append(Record::FlushOwed),
                Some(Flush::Overflowed) => append(Record::Overflowed),
                None => {}
            }
            for (key, holds) in &ledger.holds {
                let durable = holds.iter().filter(|hold| hold.is_durable);
                if let Some(until) = durable.map(|hold| hold.until).max() {
                    append(Record::Held(key, unix_millis(until)));
                }
            }
        }
        Snapshot { left: state.ledgers.keys().map(|name| (name.clone(), Cursor::START)).collect() }
    }

    /// Writes about `bytes` of pending keys, and returns whether they were the last.
    pub fn go_on(&mut self, state: &State, bytes: usize, out: &mut Vec<u8>) -> bool {
        let enough = out.len() + bytes;
        while let Some((name, cursor)) = self.left.last_mut() {
            if let Some(ledger) = state.ledgers.get(name) {
                while let Some(index) = cursor.next(ledger) {
                    if let Some((key, pending)) = ledger.pending.get_index(index)
                        && pending.stage != Stage::Settling
                    {
                        format::append(out, name, Record::Pending(key));
                    }
                    if out.len() >= enough {
                        return false;
                    }
                }
            }
            self.left.pop();
        }
        true
    }
}
