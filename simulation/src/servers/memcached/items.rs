//! The items, and the changes that classic and meta commands have in common.

use std::collections::BTreeMap;

use crate::servers::common::{Memory, number};

/// What an item takes besides its key and value: a header, a CAS token, a NUL and a line end.
const OVERHEAD: usize = 59;

/// A larger expiry time is a Unix time.
const MAX_RELATIVE_TIME: i32 = 30 * 24 * 60 * 60;

#[derive(Clone, Default)]
pub struct Item {
    pub value: Vec<u8>,
    pub flags: u32,
    /// The first Unix second in which the item is gone.
    pub expires_at: Option<u64>,
    pub cas: u64,
    pub was_fetched: bool,
    pub is_stale: bool,
    /// A client has been told to refill it.
    pub has_winner: bool,
    /// It was stored under a key in base64, and replies name it so.
    pub has_binary_key: bool,
}

impl Item {
    fn is_live(&self, now: u64) -> bool {
        self.expires_at.is_none_or(|time| now < time)
    }

    /// -1 for an item that never expires.
    pub fn seconds_left(&self, now: u64) -> i64 {
        self.expires_at.map_or(-1, |time| time.saturating_sub(now) as i64)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    /// Stores if the token matches.
    Swap,
    /// Also stores if the token is an older one, and then marks the item stale.
    SwapOrMarkStale,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stored {
    /// With this CAS token.
    Yes(u64),
    No,
    TokenDiffers,
    NotFound,
}

#[derive(Clone, Copy)]
pub enum Direction {
    Up,
    Down,
}

pub enum Counted {
    To(u64),
    NotFound,
    TokenDiffers,
}

#[derive(Clone)]
pub struct Items {
    items: BTreeMap<Vec<u8>, Item>,
    last_cas: u64,
    /// The last Unix second whose items a delayed flush drops.
    flush_through: Option<u64>,
    /// In Unix seconds.
    pub now: u64,
    pub size_limit: usize,
    pub memory: Memory,
}

impl Default for Items {
    fn default() -> Items {
        Items {
            items: BTreeMap::new(),
            last_cas: 0,
            flush_through: None,
            now: 0,
            size_limit: 1 << 20,
            memory: Memory::Available,
        }
    }
}

impl Items {
    pub fn restart(&mut self) {
        *self = Items { size_limit: self.size_limit, memory: self.memory, ..Items::default() };
    }

    pub fn advance_to(&mut self, now: u64) {
        self.now = now;
        if self.is_flush_due(now) {
            self.items.clear();
            self.flush_through.take_if(|second| *second < now);
        }
    }

    fn is_flush_due(&self, now: u64) -> bool {
        self.flush_through.is_some_and(|second| second <= now)
    }

    pub fn flush(&mut self, delay: i32) {
        if delay > 0 {
            self.flush_through = self.expiry(delay).map(|time| time - 1);
        } else {
            self.flush_through = None;
            self.items.clear();
            // memcached spends a token to tell the flushed items from later ones.
            self.next_cas();
        }
    }

    /// What a command's expiry time means for [`Item::expires_at`].
    pub fn expiry(&self, time: i32) -> Option<u64> {
        match time {
            ..0 => Some(0),
            0 => None,
            1..=MAX_RELATIVE_TIME => Some(self.now + time as u64),
            _ => Some(time as u64),
        }
    }

    pub fn next_cas(&mut self) -> u64 {
        self.last_cas += 1;
        self.last_cas
    }

    pub fn peek(&self, key: &[u8], now: u64) -> Option<&[u8]> {
        let item = self.items.get(key)?;
        (item.is_live(now) && !self.is_flush_due(now)).then_some(&item.value)
    }

    pub fn get(&mut self, key: &[u8]) -> Option<&mut Item> {
        self.items.get_mut(key).filter(|item| item.is_live(self.now))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Vec<u8>, &Item)> {
        self.items.iter().filter(|(_, item)| item.is_live(self.now))
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.items.remove(key);
    }

    /// Gives the item a CAS token, and returns that.
    pub fn insert(&mut self, key: &[u8], item: Item) -> u64 {
        let cas = self.next_cas();
        self.items.insert(key.to_vec(), Item { cas, ..item });
        cas
    }

    /// The error line for an item that can't be allocated.
    pub fn refusal(&self, key: &[u8], flags: u32, length: usize) -> Option<&'static str> {
        if size(key, flags, length) > self.size_limit {
            Some("SERVER_ERROR object too large for cache")
        } else if self.memory == Memory::Exhausted {
            Some("SERVER_ERROR out of memory storing object")
        } else {
            None
        }
    }

    /// `new.cas` is the token that the client expects, or 0.
    pub fn store(&mut self, key: &[u8], mut new: Item, mode: Mode) -> Stored {
        let Some(old) = self.get(key) else {
            return match mode {
                Mode::Set | Mode::Add => Stored::Yes(self.insert(key, new)),
                Mode::Swap | Mode::SwapOrMarkStale => Stored::NotFound,
                Mode::Replace | Mode::Append | Mode::Prepend => Stored::No,
            };
        };
        match mode {
            Mode::Add => return Stored::No,
            Mode::Set | Mode::Replace => {}
            Mode::Swap | Mode::SwapOrMarkStale if new.cas == old.cas => {}
            Mode::SwapOrMarkStale if (1..old.cas).contains(&new.cas) => {
                new.expires_at = old.expires_at;
                new.is_stale = true;
                new.has_winner = old.has_winner;
            }
            Mode::Append | Mode::Prepend if new.cas == 0 || new.cas == old.cas => {
                let value = match mode {
                    Mode::Append => [&old.value[..], &new.value].concat(),
                    _ => [&new.value[..], &old.value].concat(),
                };
                new = successor(old, value);
                if self.refusal(key, new.flags, new.value.len()).is_some() {
                    return Stored::No;
                }
            }
            _ => return Stored::TokenDiffers,
        }
        Stored::Yes(self.insert(key, new))
    }

    /// `token` is the CAS token that the client expects, or 0. An error is the line to answer with.
    pub fn count(
        &mut self,
        key: &[u8],
        direction: Direction,
        delta: u64,
        token: u64,
    ) -> Result<Counted, &'static str> {
        const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";
        let next_cas = self.last_cas + 1;
        let memory = self.memory;
        let Some(item) = self.get(key) else { return Ok(Counted::NotFound) };
        if item.value.is_empty() {
            return Err(NOT_A_NUMBER);
        }
        if token != 0 && token != item.cas {
            return Ok(Counted::TokenDiffers);
        }
        let first_word = item.value.trim_ascii_start().split(u8::is_ascii_whitespace).next();
        let old: u64 = first_word.and_then(number).ok_or(NOT_A_NUMBER)?;
        let new = match direction {
            Direction::Up => old.wrapping_add(delta),
            Direction::Down => old.saturating_sub(delta),
        };
        let mut digits = new.to_string().into_bytes();
        if digits.len() <= item.value.len() {
            // A number that fits is written in place, and padded.
            digits.resize(item.value.len(), b' ');
            item.value = digits;
        } else if memory == Memory::Exhausted {
            return Err("SERVER_ERROR out of memory");
        } else {
            *item = successor(item, digits);
        }
        item.cas = next_cas;
        self.last_cas = next_cas;
        Ok(Counted::To(new))
    }
}

/// The item that takes the place of one that has grown. It loses the marks.
fn successor(old: &Item, value: Vec<u8>) -> Item {
    Item { value, flags: old.flags, expires_at: old.expires_at, ..Item::default() }
}

/// What counts against the item size limit.
pub fn size(key: &[u8], flags: u32, length: usize) -> usize {
    let flags_size = if flags == 0 { 0 } else { size_of::<u32>() };
    OVERHEAD + key.len() + flags_size + length
}
