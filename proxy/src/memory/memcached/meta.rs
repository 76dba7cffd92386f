//! The meta commands. Flags take effect, and are answered, in the order that the client gave them.

use cacheway_protocol::Operation::{MetaCounter, MetaDelete, MetaGet, MetaSet};
use cacheway_protocol::{Operands, Request};

use super::writes::{self, Mode, Step, Unmet, Write};
use super::{Refusal, expiry_time};
use crate::memory::Memory;
use crate::memory::items::{Item, Items, NEVER};
use crate::memory::pipe::Pipe;

struct Meta<'a> {
    key: &'a [u8],
    operands: Operands<'a>,
    items: Items<'a>,
    out: &'a mut Pipe,
}

pub(super) fn answer(memory: &Memory, request: &Request, out: &mut Pipe) -> Result<(), Refusal> {
    let key = request.key();
    let mut operands = request.operands();
    if request.operation() == Some(MetaSet) {
        // Its length is no flag.
        operands.words.remove(0);
    }
    if operands.has_unknown_flag() {
        return Err(match request.operation() {
            Some(MetaDelete | MetaCounter) => "CLIENT_ERROR invalid or duplicate flag",
            _ => "CLIENT_ERROR invalid flag",
        });
    }
    if operands.has_long_opaque() {
        return Err("CLIENT_ERROR opaque token too long");
    }
    let mut meta = Meta { key, operands, items: memory.lock([key]), out };
    match request.operation() {
        Some(MetaGet) => meta.get(),
        Some(MetaSet) => meta.set()?,
        Some(MetaDelete) => meta.delete(),
        Some(MetaCounter) => meta.count()?,
        _ => meta.describe(),
    }
    Ok(())
}

impl Meta<'_> {
    fn get(&mut self) {
        let now = self.items.now;
        let is_use = !self.has(b'u');
        let found = if is_use { self.items.get(self.key) } else { self.items.peek(self.key) };
        let (mut item, is_created) = match found.cloned() {
            Some(item) => (item, false),
            None if self.has(b'N') => (self.create(Vec::new()), true),
            None => return self.reply("EN", None),
        };
        let mut wins = is_created || (item.is_stale && !item.has_refiller);
        self.put_code(item.value.len());
        for flag in self.operands.words.clone() {
            match flag[0] {
                b'R' => wins |= !item.has_refiller && self.expires_before(&item, &flag[1..]),
                b's' => self.out.put_number(b" s", item.value.len()),
                b'f' => self.out.put_number(b" f", item.flags),
                b'l' => self.out.put_number(b" l", item.idle_seconds(now)),
                b'h' => self.out.put_number(b" h", u8::from(item.was_read)),
                _ => self.apply(flag, &mut item, is_created),
            }
        }
        for (is_set, mark) in [(item.has_refiller, b" Z"), (item.is_stale, b" X"), (wins, b" W")] {
            if is_set {
                self.out.put(mark);
            }
        }
        item.has_refiller |= wins;
        if is_use {
            item.mark_read(now);
        }
        self.put_end(item.value.clone());
        self.items.amend(self.key, item);
    }

    fn set(&mut self) -> Result<(), Refusal> {
        let mode = match self.operands.flag(b'M') {
            None | Some(b"S") => Mode::Set,
            Some(b"E") => Mode::Add,
            Some(b"R") => Mode::Replace,
            Some(b"A") => Mode::Append,
            Some(b"P") => Mode::Prepend,
            Some(_) => return Err("CLIENT_ERROR invalid mode for ms M token"),
        };
        let item = Item::new(self.operands.value, self.time(b'T').unwrap_or(NEVER));
        let item = Item { flags: self.number(b'F').unwrap_or(0) as u32, ..item };
        let write = Write { mode, item, token: self.number(b'C'), accepts_stale: self.has(b'I') };
        // Unlike the classic commands, one that is too large removes the old value in every mode.
        let stored = writes::store(&mut self.items, self.key, write)
            .inspect_err(|_| drop(self.items.remove(self.key)))?;
        self.reply(stored.map_or_else(code, |_| "HD"), Some(stored.unwrap_or(0)));
        Ok(())
    }

    fn delete(&mut self) {
        let Some(item) = self.items.peek(self.key).cloned() else { return self.reply("NF", None) };
        if self.number(b'C').is_some_and(|token| token != item.version) {
            return self.reply("EX", None);
        }
        if self.has(b'I') {
            let expires_at = self.time(b'T').unwrap_or(item.expires_at);
            let stale = Item { expires_at, is_stale: true, has_refiller: false, ..item };
            self.items.put(self.key, stale);
        } else {
            self.items.remove(self.key);
        }
        self.reply("HD", None);
    }

    fn count(&mut self) -> Result<(), Refusal> {
        let delta = self.number(b'D').unwrap_or(1);
        let step = match self.operands.flag(b'M') {
            None | Some(b"I" | b"+") => Step::Up(delta),
            Some(b"D" | b"-") => Step::Down(delta),
            Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token"),
        };
        let token = self.number(b'C');
        let counted = writes::count(&mut self.items, self.key, step, token)?;
        let (text, mut item, is_created) = match (counted, self.items.peek(self.key).cloned()) {
            (Ok(number), Some(item)) => (number.to_string(), item, false),
            (Err(Unmet::NotFound), _) if self.has(b'N') => {
                let text = self.number(b'J').unwrap_or(0).to_string();
                (text.clone(), self.create(text.into_bytes()), true)
            }
            (counted, _) => {
                self.reply(counted.map_or_else(code, |_| "NS"), None);
                return Ok(());
            }
        };
        // Only an `ma` that may create its key still has its `q` here.
        if self.has(b'q') && !is_created {
            item.expires_at = self.time(b'T').unwrap_or(item.expires_at);
        } else {
            self.put_code(text.len());
            for flag in self.operands.words.clone() {
                self.apply(flag, &mut item, is_created);
            }
            self.put_end(text.into());
        }
        self.items.amend(self.key, item);
        Ok(())
    }

    fn describe(&mut self) {
        let now = self.items.now;
        let Some(item) = self.items.peek(self.key) else { return self.out.put(b"EN\r\n") };
        self.out.put(b"ME ");
        self.out.put(&self.operands.written_key());
        self.out.put_number(b" exp=", seconds_left(item, now));
        self.out.put_number(b" la=", item.idle_seconds(now));
        self.out.put_number(b" cas=", item.version);
        self.out.put(if item.was_read { b" fetch=yes" } else { b" fetch=no" });
        self.out.put_number(b" cls=1 size=", item.weight(self.key));
        self.out.put(b"\r\n");
    }

    /// Stores the item that `N` asks for. It gets its time when that flag's turn comes.
    fn create(&mut self, value: Vec<u8>) -> Item {
        let item = Item::new(value, NEVER);
        Item { version: self.items.put(self.key, item.clone()), used_at: self.items.now, ..item }
    }

    /// The flags that mean the same to `mg` and `ma`.
    fn apply(&mut self, flag: &[u8], item: &mut Item, is_created: bool) {
        match (flag[0], is_created) {
            (b'T', _) | (b'N', true) => item.expires_at = expiry_time(&flag[1..], self.items.now),
            (b't', _) => self.out.put_number(b" t", seconds_left(item, self.items.now)),
            _ => self.echo(flag, Some(item.version)),
        }
    }

    fn echo(&mut self, flag: &[u8], version: Option<u64>) {
        match (flag[0], version) {
            (b'c', Some(version)) => self.out.put_number(b" c", version),
            (b'O', _) => self.put_flag(flag),
            (b'k', _) => self.put_flag(&self.operands.key_flag()),
            _ => {}
        }
    }

    /// A whole reply that shows nothing of an item, except perhaps its version.
    fn reply(&mut self, code: &str, version: Option<u64>) {
        self.out.put(code.as_bytes());
        for flag in self.operands.words.clone() {
            self.echo(flag, version);
        }
        self.out.put(b"\r\n");
    }

    fn put_flag(&mut self, flag: &[u8]) {
        self.out.put(b" ");
        self.out.put(flag);
    }

    fn put_code(&mut self, value_len: usize) {
        if self.has(b'v') { self.out.put_number(b"VA ", value_len) } else { self.out.put(b"HD") }
    }

    fn put_end(&mut self, value: bytes::Bytes) {
        if self.has(b'v') { self.out.put_block(&value.into()) } else { self.out.put(b"\r\n") }
    }

    fn expires_before(&self, item: &Item, time: &[u8]) -> bool {
        let time = expiry_time(time, self.items.now);
        // memcached compares whole seconds.
        time != NEVER && item.expires_at <= time - 1000
    }

    fn has(&self, letter: u8) -> bool {
        self.operands.flag(letter).is_some()
    }

    fn number(&self, letter: u8) -> Option<u64> {
        Operands::number(self.operands.flag(letter)?)
    }

    fn time(&self, letter: u8) -> Option<i64> {
        Some(expiry_time(self.operands.flag(letter)?, self.items.now))
    }
}

fn code(unmet: Unmet) -> &'static str {
    match unmet {
        Unmet::NotStored => "NS",
        Unmet::Exists => "EX",
        Unmet::NotFound => "NF",
    }
}

/// An item's time, rounded up, since memcached never shows 0 for an item that is still there.
fn seconds_left(item: &Item, now: i64) -> i64 {
    item.time_left(now).map_or(-1, |left| (left + 999) / 1000)
}
