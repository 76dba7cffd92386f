//! A row of the command tables as bytes.

use std::io::Write;

use fastrand::Rng;

use super::values::{self, MEMBERS};
use crate::history::Id;
use crate::random::one_of;
use crate::scenario::{BULKY, Content, HUGE, Key, LARGE, Protocol};

/// What a row's text is filled in with.
#[derive(Default)]
pub struct Operands<'a> {
    pub keys: &'a [&'a Key],
    /// The operation on the first key. Those on the others follow it.
    pub id: Id,
    pub cas: usize,
    pub cursor: &'a [u8],
}

/// The words of one command, end to end.
#[derive(Default)]
pub struct Encoder {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// Which word is a value.
    value: Option<usize>,
    pub is_bulky: bool,
    /// What is added to a `$value` that is text.
    pub padding: usize,
}

impl Encoder {
    pub fn encode(
        &mut self,
        protocol: Protocol,
        text: &str,
        operands: &Operands,
        random: &mut Rng,
        output: &mut Vec<u8>,
    ) {
        for word in text.split_ascii_whitespace() {
            if word == ";" {
                self.finish(protocol, output);
            } else {
                self.fill_in(word, operands, random);
            }
        }
        self.finish(protocol, output);
    }

    fn fill_in(&mut self, word: &str, operands: &Operands, random: &mut Rng) {
        let &Operands { keys, id, cas, cursor } = operands;
        match word {
            "$key" | "$keys" => {
                for key in keys {
                    self.push(key.name.as_bytes());
                }
            }
            "$pairs" => {
                for (index, key) in keys.iter().enumerate() {
                    self.push(key.name.as_bytes());
                    self.push_value(id + index, key.holds, 0);
                }
            }
            "$large" | "$huge" if self.is_bulky => self.push_value(id, keys[0].holds, BULKY),
            "$value" if self.is_bulky && keys[0].holds == Content::Text && random.u8(..8) == 0 => {
                self.push_value(id, Content::Text, BULKY / 3);
            }
            "$value" if self.padding > 0 && keys[0].holds == Content::Text => {
                self.push_value(id, Content::Text, self.padding);
            }
            "$value" => self.push_value(id, keys[0].holds, 0),
            "$large" => self.push_value(id, keys[0].holds, LARGE),
            "$huge" => self.push_value(id, keys[0].holds, HUGE),
            "$members" => {
                for padding in 0..MEMBERS {
                    self.push_value(id, Content::Set, padding);
                }
            }
            "$ttl" => self.push(one_of(random, &["0", "0", "1", "100"]).as_bytes()),
            "$millis" => self.push(one_of(random, &["15", "200", "100000"]).as_bytes()),
            "$cas" => self.push(cas.to_string().as_bytes()),
            "$id" => self.push(id.to_string().as_bytes()),
            "O$id" => self.push(format!("O{id}").as_bytes()),
            "$cursor" => self.push(cursor),
            word => self.push(word.as_bytes()),
        }
    }

    fn push(&mut self, word: &[u8]) {
        self.bytes.extend_from_slice(word);
        self.ends.push(self.bytes.len());
    }

    fn push_value(&mut self, id: Id, content: Content, padding: usize) {
        values::write(id, content, padding, &mut self.bytes);
        self.value = Some(self.ends.len());
        self.ends.push(self.bytes.len());
    }

    fn word(&self, index: usize) -> &[u8] {
        let start = if index == 0 { 0 } else { self.ends[index - 1] };
        &self.bytes[start..self.ends[index]]
    }

    fn finish(&mut self, protocol: Protocol, output: &mut Vec<u8>) {
        match protocol {
            Protocol::Memcached => self.write_memcached(output),
            Protocol::Redis => self.write_redis(output),
        }
        self.bytes.clear();
        self.ends.clear();
        self.value = None;
    }

    fn write_memcached(&self, output: &mut Vec<u8>) {
        for index in 0..self.ends.len() {
            if index > 0 {
                output.push(b' ');
            }
            if self.value == Some(index) {
                let _ = write!(output, "{}", self.word(index).len());
            } else {
                output.extend_from_slice(self.word(index));
            }
        }
        output.extend_from_slice(b"\r\n");
        if let Some(index) = self.value {
            output.extend_from_slice(self.word(index));
            output.extend_from_slice(b"\r\n");
        }
    }

    fn write_redis(&self, output: &mut Vec<u8>) {
        let _ = write!(output, "*{}\r\n", self.ends.len());
        for index in 0..self.ends.len() {
            let _ = write!(output, "${}\r\n", self.word(index).len());
            output.extend_from_slice(self.word(index));
            output.extend_from_slice(b"\r\n");
        }
    }
}
