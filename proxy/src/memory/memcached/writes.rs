//! Storing and counting, which the classic and the meta commands spell differently and do alike.

use cacheway_protocol::Operands;

use super::Refusal;
use crate::memory::items::{Item, Items};

/// memcached's default limit, so that what a memory pool takes, real servers take too.
const MAX_ITEM: usize = 1 << 20;

/// What memcached counts beside an item's key and value. Client flags other than 0 take 4 more.
const ITEM_OVERHEAD: usize = 59;

const TOO_LARGE: Refusal = "SERVER_ERROR object too large for cache";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

pub(super) struct Write {
    pub mode: Mode,
    pub item: Item,
    /// The version that the old item must have.
    pub token: Option<u64>,
    /// Lets a write with an older token through, marked as stale.
    pub accepts_stale: bool,
}

/// Why a write changed nothing.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unmet {
    NotStored,
    Exists,
    NotFound,
}

fn fits(items: &Items, key: &[u8], item: &Item) -> bool {
    let overhead = ITEM_OVERHEAD + if item.flags == 0 { 0 } else { size_of_val(&item.flags) };
    overhead + key.len() + item.value.len() <= MAX_ITEM && items.fits(key, item.value.len())
}

/// What is added to a counter, which wraps around, or taken from it, which stops at 0.
pub(super) enum Step {
    Up(u64),
    Down(u64),
}

/// Stores the write's item, and returns its version.
pub(super) fn store(
    items: &mut Items,
    key: &[u8],
    Write { mode, mut item, token, accepts_stale }: Write,
) -> Result<Result<u64, Unmet>, Refusal> {
    if !fits(items, key, &item) {
        if mode == Mode::Set && token.is_none() {
            items.remove(key);
        }
        return Err(TOO_LARGE);
    }
    match (mode, items.peek(key), token) {
        (Mode::Add, None, _) | (Mode::Set, _, None) | (Mode::Replace, Some(_), None) => {}
        (Mode::Set | Mode::Replace, None, Some(_)) => return Ok(Err(Unmet::NotFound)),
        (Mode::Add, Some(_), _) | (_, None, _) => return Ok(Err(Unmet::NotStored)),
        (Mode::Set | Mode::Replace, Some(old), Some(token)) => {
            if accepts_stale && (1..old.version).contains(&token) {
                let Item { expires_at, has_refiller, .. } = *old;
                item = Item { expires_at, has_refiller, is_stale: true, ..item };
            } else if token != old.version {
                return Ok(Err(Unmet::Exists));
            }
        }
        (Mode::Append | Mode::Prepend, Some(old), _) => {
            if contradicts(token, old) {
                return Ok(Err(Unmet::Exists));
            }
            let mut pieces = [&old.value[..], &item.value[..]];
            if mode == Mode::Prepend {
                pieces.reverse();
            }
            item = with_value(old, pieces.concat());
            if !fits(items, key, &item) {
                return Ok(Err(Unmet::NotStored));
            }
        }
    }
    Ok(Ok(items.put(key, item)))
}

/// Changes a counter, and returns its new number.
pub(super) fn count(
    items: &mut Items,
    key: &[u8],
    step: Step,
    token: Option<u64>,
) -> Result<Result<u64, Unmet>, Refusal> {
    let Some(old) = items.peek(key) else { return Ok(Err(Unmet::NotFound)) };
    if !old.value.is_empty() && contradicts(token, old) {
        return Ok(Err(Unmet::Exists));
    }
    let number = Operands::number(&old.value)
        .ok_or("CLIENT_ERROR cannot increment or decrement non-numeric value")?;
    let number = match step {
        Step::Up(delta) => number.wrapping_add(delta),
        Step::Down(delta) => number.saturating_sub(delta),
    };
    // memcached writes a number that fits over the old one, and fills the rest with spaces.
    let mut text = number.to_string().into_bytes();
    let item = if text.len() <= old.value.len() {
        text.resize(old.value.len(), b' ');
        Item { value: text.into_boxed_slice().into(), ..*old }
    } else {
        with_value(old, text)
    };
    items.put(key, item);
    Ok(Ok(number))
}

/// For appends and counters, a token of 0 is none.
fn contradicts(token: Option<u64>, old: &Item) -> bool {
    token.is_some_and(|token| token != 0 && token != old.version)
}

fn with_value(old: &Item, value: Vec<u8>) -> Item {
    Item { flags: old.flags, ..Item::new(value, old.expires_at) }
}
