//! The classic commands.

use cacheway_protocol::{Operands, Operation, Request};

use super::writes::{self, Mode, Step, Unmet, Write};
use super::{Refusal, expiry_time};
use crate::memory::Memory;
use crate::memory::items::{Item, Items};
use crate::memory::pipe::Pipe;

/// One key of a `get`, `gets`, `gat` or `gats`.
pub(super) fn retrieve(memory: &Memory, part: &Request, out: &mut Pipe) {
    let key = part.key();
    let found = if part.effect().writes() {
        touch(&mut memory.lock([key]), key, part.operands().word(0))
    } else {
        memory.lock([key]).read(key).cloned()
    };
    let Some(item) = found else { return };
    out.put(b"VALUE ");
    out.put(key);
    out.put_number(b" ", item.flags);
    out.put_number(b" ", item.value.len());
    if part.uses_cas() {
        out.put_number(b" ", item.version);
    }
    out.put_block(&item.value.into());
}

pub(super) fn answer(memory: &Memory, request: &Request, out: &mut Pipe) -> Result<(), Refusal> {
    let key = request.key();
    let operands = request.operands();
    let number = |index| Operands::number(operands.word(index));
    let items = &mut memory.lock([key]);
    let mut store = |mode, token| {
        let item = Item::new(operands.value, expiry_time(operands.word(1), items.now));
        let item = Item { flags: number(0).unwrap_or(0) as u32, ..item };
        let write = Write { mode, item, token, accepts_stale: false };
        writes::store(items, key, write).map(|stored| stored.map(|_| "STORED"))
    };
    let outcome = match request.operation().ok_or("ERROR")? {
        Operation::Set => store(Mode::Set, None)?,
        Operation::CompareAndSet => store(Mode::Set, number(3))?,
        Operation::Add => store(Mode::Add, None)?,
        Operation::Replace => store(Mode::Replace, None)?,
        Operation::Append => store(Mode::Append, None)?,
        Operation::Prepend => store(Mode::Prepend, None)?,
        Operation::Delete => items.remove(key).map(|_| "DELETED").ok_or(Unmet::NotFound),
        Operation::Touch => {
            touch(items, key, operands.word(0)).map(|_| "TOUCHED").ok_or(Unmet::NotFound)
        }
        operation @ (Operation::Increment | Operation::Decrement) => {
            let step = if operation == Operation::Increment { Step::Up } else { Step::Down };
            let counted = writes::count(items, key, step(number(0).unwrap_or(0)), None)?;
            counted.map(|number| out.put_number(b"", number)).map(|()| "")
        }
        _ => return Err("ERROR"),
    };
    let word = outcome.unwrap_or_else(|unmet| match unmet {
        Unmet::NotStored => "NOT_STORED",
        Unmet::Exists => "EXISTS",
        Unmet::NotFound => "NOT_FOUND",
    });
    out.put(word.as_bytes());
    out.put(b"\r\n");
    Ok(())
}

fn touch(items: &mut Items, key: &[u8], time: &[u8]) -> Option<Item> {
    let item = Item { expires_at: expiry_time(time, items.now), ..items.read(key)?.clone() };
    items.amend(key, item.clone());
    Some(item)
}
