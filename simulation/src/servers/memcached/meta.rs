//! The meta commands. Their flags take effect, and are answered, in the order given.

use std::borrow::Cow;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::items::{Counted, Direction, Item, Items, Mode, Stored, size};
use super::request::{Answered, BAD_FORMAT, Request, Stop};
use crate::servers::common::{Memory, number, put};

const BAD_TOKEN: Stop = Stop::Error("CLIENT_ERROR bad token in command line format");
const BAD_FLAG: Stop = Stop::Error("CLIENT_ERROR invalid or duplicate flag");

/// A command's key and its checked flags.
struct Line<'a> {
    key: Cow<'a, [u8]>,
    flags: &'a [&'a [u8]],
}

impl<'a> Line<'a> {
    fn parse(key: &'a [u8], flags: &'a [&'a [u8]]) -> Result<Line<'a>, Stop> {
        let mut key = Cow::Borrowed(key);
        for (index, flag) in flags.iter().enumerate() {
            let token = &flag[1..];
            if flags[..index].iter().any(|earlier| earlier[0] == flag[0]) {
                return Err(Stop::Error("CLIENT_ERROR duplicate flag"));
            }
            match flag[0] {
                b'b' => match BASE64_STANDARD.decode(&key) {
                    Ok(decoded) => key = Cow::Owned(decoded),
                    Err(_) => return Err(Stop::Error("CLIENT_ERROR error decoding key")),
                },
                b'N' | b'R' | b'T' if number::<i32>(token).is_none() => return Err(BAD_TOKEN),
                b'C' | b'D' | b'J' if number::<u64>(token).is_none() => return Err(BAD_TOKEN),
                b'F' if number::<u32>(token).is_none() => return Err(BAD_FORMAT),
                letter if b"CDFIJLMNOPRTcfhklqstuv".contains(&letter) => {}
                _ => return Err(Stop::Error("CLIENT_ERROR invalid flag")),
            }
        }
        Ok(Line { key, flags })
    }

    fn token(&self, letter: u8) -> Option<&'a [u8]> {
        self.flags.iter().find_map(|flag| flag.strip_prefix(&[letter]))
    }

    fn has(&self, letter: u8) -> bool {
        self.token(letter).is_some()
    }

    fn number<T: FromStr>(&self, letter: u8) -> Option<T> {
        number(self.token(letter)?)
    }

    /// The expiry time that a flag gives. An absent flag means never.
    fn expiry(&self, letter: u8, items: &Items) -> Option<u64> {
        items.expiry(self.number(letter)?)
    }

    /// Answers `O` and `k`, which every reply does.
    fn echo(&self, flag: &[u8], key_form: KeyForm, output: &mut Vec<u8>) {
        match flag[0] {
            b'O' => {
                output.push(b' ');
                output.extend_from_slice(flag);
            }
            b'k' => {
                output.extend_from_slice(b" k");
                key_form.put(&self.key, output);
                if key_form == KeyForm::Base64 {
                    output.extend_from_slice(b" b");
                }
            }
            _ => {}
        }
    }

    fn key_form(&self) -> KeyForm {
        if self.has(b'b') { KeyForm::Base64 } else { KeyForm::Plain }
    }

    /// A reply that tells nothing of an item.
    fn answer(&self, code: &str, request: &mut Request) -> Answered {
        request.output.extend_from_slice(code.as_bytes());
        for flag in self.flags {
            self.echo(flag, self.key_form(), request.output);
        }
        request.answer("")
    }

    /// [`Self::answer`] with the reply that `q` hides.
    fn answer_unless_quiet(&self, code: &str, request: &mut Request) -> Answered {
        if self.has(b'q') { Ok(()) } else { self.answer(code, request) }
    }

    /// Starts the reply of a command that found its item.
    fn put_code(&self, value: &[u8], output: &mut Vec<u8>) {
        if self.has(b'v') {
            put(output, format_args!("VA {}", value.len()));
        } else {
            output.extend_from_slice(b"HD");
        }
    }

    /// Ends the reply that [`Self::put_code`] started.
    fn finish(&self, value: &[u8], request: &mut Request) -> Answered {
        request.answer("")?;
        if self.has(b'v') { request.answer(value) } else { Ok(()) }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum KeyForm {
    Plain,
    Base64,
}

impl KeyForm {
    fn of(item: &Item) -> KeyForm {
        if item.has_binary_key { KeyForm::Base64 } else { KeyForm::Plain }
    }

    fn put(self, key: &[u8], output: &mut Vec<u8>) {
        match self {
            KeyForm::Plain => output.extend_from_slice(key),
            KeyForm::Base64 => output.extend_from_slice(BASE64_STANDARD.encode(key).as_bytes()),
        }
    }
}

pub fn get(items: &mut Items, request: &mut Request) -> Answered {
    let line = Line::parse(request.key()?, &request.operands[1..])?;
    let now = items.now;
    let new_expiry = line.expiry(b'T', items);
    let first_expiry = line.expiry(b'N', items);
    let refill_before = line.expiry(b'R', items).unwrap_or(0);
    let is_created =
        line.has(b'N') && items.memory == Memory::Available && items.get(&line.key).is_none();
    if is_created {
        items.insert(&line.key, Item::default());
    }
    let Some(item) = items.get(&line.key) else { return line.answer_unless_quiet("EN", request) };
    let output = &mut *request.output;
    let mut wins = is_created || item.is_stale;
    line.put_code(&item.value, output);
    for flag in line.flags {
        match flag[0] {
            b'T' => item.expires_at = new_expiry,
            b'N' if is_created => item.expires_at = first_expiry,
            b'R' => wins |= item.expires_at.is_some_and(|time| time < refill_before),
            b'c' => put(output, format_args!(" c{}", item.cas)),
            b'f' => put(output, format_args!(" f{}", item.flags)),
            b'h' => put(output, format_args!(" h{}", u8::from(item.was_fetched))),
            // The model doesn't keep the time of the last access.
            b'l' => output.extend_from_slice(b" l0"),
            b's' => put(output, format_args!(" s{}", item.value.len())),
            b't' => put(output, format_args!(" t{}", item.seconds_left(now))),
            _ => line.echo(flag, KeyForm::of(item), output),
        }
    }
    if item.has_winner {
        output.extend_from_slice(b" Z");
    }
    if item.is_stale {
        output.extend_from_slice(b" X");
    }
    if wins && !item.has_winner {
        output.extend_from_slice(b" W");
        item.has_winner = true;
    }
    item.was_fetched |= !line.has(b'u');
    line.finish(&item.value, request)
}

pub fn store(items: &mut Items, request: &mut Request) -> Answered {
    let key = request.key()?;
    let length = request.operands.get(1).and_then(|word| number::<u32>(word));
    let length = length.ok_or(BAD_FORMAT)? as usize;
    request.expect_value(length);
    let line = Line::parse(key, &request.operands[2..])?;
    let mode = match line.token(b'M').unwrap_or(b"S") {
        b"S" | b"R" if line.has(b'C') && line.has(b'I') => Mode::SwapOrMarkStale,
        b"S" | b"R" if line.has(b'C') => Mode::Swap,
        b"S" => Mode::Set,
        b"R" => Mode::Replace,
        b"E" => Mode::Add,
        b"A" => Mode::Append,
        b"P" => Mode::Prepend,
        _ => return Err(Stop::Error("CLIENT_ERROR invalid mode for ms M token")),
    };
    let flags = line.number(b'F').unwrap_or(0);
    if let Some(error) = items.refusal(&line.key, flags, length) {
        // Unlike the classic commands, `ms` drops the old value in every mode.
        items.remove(&line.key);
        return Err(Stop::Error(error));
    }
    let item = Item {
        value: request.value()?.to_vec(),
        flags,
        expires_at: line.expiry(b'T', items),
        cas: line.number(b'C').unwrap_or(0),
        has_binary_key: line.has(b'b'),
        ..Item::default()
    };
    let (code, cas) = match items.store(&line.key, item, mode) {
        Stored::Yes(_) if line.has(b'q') => return Ok(()),
        Stored::Yes(cas) => ("HD", cas),
        Stored::No => ("NS", 0),
        Stored::TokenDiffers => ("EX", 0),
        Stored::NotFound => ("NF", 0),
    };
    request.output.extend_from_slice(code.as_bytes());
    for flag in line.flags {
        match flag[0] {
            b'c' => put(request.output, format_args!(" c{cas}")),
            _ => line.echo(flag, line.key_form(), request.output),
        }
    }
    request.answer("")
}

pub fn delete(items: &mut Items, request: &mut Request) -> Answered {
    let line = Line::parse(request.key()?, &request.operands[1..]).map_err(|_| BAD_FLAG)?;
    let new_expiry = line.expiry(b'T', items);
    let Some(item) = items.get(&line.key) else { return line.answer("NF", request) };
    if line.number(b'C').is_some_and(|token: u64| token != item.cas) {
        return line.answer("EX", request);
    }
    if line.has(b'I') {
        let mut stale = Item { is_stale: true, has_winner: false, ..std::mem::take(item) };
        if line.has(b'T') {
            stale.expires_at = new_expiry;
        }
        items.insert(&line.key, stale);
    } else {
        items.remove(&line.key);
    }
    line.answer_unless_quiet("HD", request)
}

pub fn count(items: &mut Items, request: &mut Request) -> Answered {
    let line = Line::parse(request.key()?, &request.operands[1..]).map_err(|_| BAD_FLAG)?;
    let direction = match line.token(b'M').unwrap_or(b"I") {
        b"I" | b"+" => Direction::Up,
        b"D" | b"-" => Direction::Down,
        _ => return Err(Stop::Error("CLIENT_ERROR invalid mode for ma M token")),
    };
    let delta = line.number(b'D').unwrap_or(1);
    let token = line.number(b'C').unwrap_or(0);
    let old_length = items.get(&line.key).map(|item| item.value.len());
    let number = match items.count(&line.key, direction, delta, token).map_err(Stop::Error)? {
        Counted::To(number) => number,
        Counted::TokenDiffers => return line.answer("EX", request),
        Counted::NotFound if !line.has(b'N') => return line.answer("NF", request),
        Counted::NotFound if items.memory == Memory::Exhausted => {
            return Err(Stop::Error("SERVER_ERROR Out of memory allocating new item"));
        }
        Counted::NotFound => line.number(b'J').unwrap_or(0),
    };
    let digits = number.to_string().into_bytes();
    let is_created = old_length.is_none();
    if is_created {
        items.insert(&line.key, Item { value: digits.clone(), ..Item::default() });
    }
    let now = items.now;
    let new_expiry = line.expiry(b'T', items);
    let first_expiry = line.expiry(b'N', items);
    let item = items.get(&line.key).expect("the item was just counted or created");
    let mut expires_at = item.expires_at;
    let start = request.output.len();
    line.put_code(&digits, request.output);
    for flag in line.flags {
        match flag[0] {
            b'T' => item.expires_at = new_expiry,
            b'N' if is_created => item.expires_at = first_expiry,
            b'c' => put(request.output, format_args!(" c{}", item.cas)),
            b't' => put(request.output, format_args!(" t{}", item.seconds_left(now))),
            _ => line.echo(flag, line.key_form(), request.output),
        }
    }
    // If the number has outgrown its item, memcached gives the time to the one that it discards.
    if old_length.is_none_or(|length| digits.len() <= length) {
        expires_at = item.expires_at;
    }
    item.expires_at = expires_at;
    line.finish(&digits, request)?;
    if line.has(b'q') && !is_created {
        request.output.truncate(start);
    }
    Ok(())
}

/// `me`. The model keeps neither the time of the last access nor slab classes.
pub fn describe(items: &mut Items, request: &mut Request) -> Answered {
    let key = request.key().map_err(|_| BAD_FORMAT)?;
    let flags =
        if matches!(request.operands, [_, b"b", ..]) { &request.operands[1..2] } else { &[] };
    let line = Line::parse(key, flags).map_err(|_| BAD_FORMAT)?;
    let now = items.now;
    let Some(item) = items.get(&line.key) else { return request.answer("EN") };
    request.output.extend_from_slice(b"ME ");
    KeyForm::of(item).put(&line.key, request.output);
    // memcached 1.6.18 counts the time that is left below zero.
    let time = -item.seconds_left(now).abs();
    let fetched = if item.was_fetched { "yes" } else { "no" };
    let size = size(&line.key, item.flags, item.value.len());
    request.answer(format!(" exp={time} la=0 cas={} fetch={fetched} cls=1 size={size}", item.cas))
}
