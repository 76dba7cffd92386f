//! A command line in the one spelling that servers are sent: single spaces, plain numbers, CRLF.

use smallvec::SmallVec;

use super::key;
use super::tokens::{self, Words};
use crate::command::{Command, Effect};
use crate::request::{Frame, Quiet, Request};

#[derive(Debug)]
pub(super) struct Line {
    pub command: &'static Command,
    pub effect: Effect,
    pub quiet: Quiet,
    /// Without the line end.
    text: SmallVec<[u8; 128]>,
    key_len: usize,
    /// The key itself, if the line has it in base64.
    binary_key: Option<Vec<u8>>,
}

impl Line {
    pub fn new(command: &'static Command, key: &[u8]) -> Line {
        let line = Line {
            command,
            effect: command.effect,
            quiet: Quiet::No,
            text: SmallVec::from_slice(command.name.as_bytes()),
            key_len: key.len(),
            binary_key: None,
        };
        line.word(key)
    }

    /// A line with `key` in base64. The caller adds the `b` flag.
    pub fn binary(command: &'static Command, key: &[u8]) -> Line {
        Line { binary_key: Some(key.to_vec()), ..Line::new(command, &key::encode(key)) }
    }

    pub fn word(mut self, word: &[u8]) -> Line {
        self.text.push(b' ');
        self.text.extend_from_slice(word);
        self
    }

    pub fn number(self, number: impl itoa::Integer) -> Line {
        self.word(itoa::Buffer::new().format(number).as_bytes())
    }

    pub fn len(&self) -> usize {
        self.text.len()
    }

    pub fn key(&self) -> &[u8] {
        let start = self.command.name.len() + 1;
        self.binary_key.as_deref().unwrap_or(&self.text[start..start + self.key_len])
    }

    /// The request for a client's `frame`, whose data block starts at `line_len`. The frame is
    /// forwarded as it is if it is spelled this way already.
    pub fn adopt(self, frame: Frame, line_len: usize) -> Request {
        let (line, block) = frame.split_at(line_len);
        if self.binary_key.is_none() && line.strip_suffix(b"\r\n") == Some(&self.text) {
            return self.into_request(frame);
        }
        self.finish(&[block])
    }

    /// The request for this line, followed by the pieces of its data block.
    pub fn finish(self, block: &[&[u8]]) -> Request {
        // A binary key is kept in front of the bytes to send.
        let mut pieces: Words =
            [self.binary_key.as_deref().unwrap_or(&[]), &self.text, b"\r\n"][..].into();
        pieces.extend_from_slice(block);
        let frame = pieces.concat().into();
        drop(pieces);
        self.into_request(frame)
    }

    fn into_request(self, frame: Frame) -> Request {
        let start = self.command.name.len() + 1;
        let (key, sent_from) = match &self.binary_key {
            Some(key) => (0..key.len(), key.len()),
            None => (start..start + self.key_len, 0),
        };
        Request {
            payload: (sent_from..frame.len()).into(),
            effect: self.effect,
            quiet: self.quiet,
            ..Request::whole(self.command, frame, key.into())
        }
    }
}

/// Whether a whole request has its key in base64.
#[inline]
pub(super) fn has_binary_key(request: &Request) -> bool {
    request.payload.start > 0
}

/// A whole request taken apart, to be changed and put together again.
pub(super) struct Fields<'a> {
    request: &'a Request,
    /// The words after the key.
    pub words: Words<'a>,
    block: &'a [u8],
}

impl<'a> Fields<'a> {
    pub fn of(request: &'a Request) -> Fields<'a> {
        let (line, block) = tokens::split_line(request.payload());
        Fields { request, words: tokens::words(line).into_iter().skip(2).collect(), block }
    }

    pub fn flag(&self, letter: u8) -> Option<&'a [u8]> {
        if self.request.command.syntax.is_meta() { tokens::flag(&self.words, letter) } else { None }
    }

    /// What follows the line.
    pub fn block(&self) -> &'a [u8] {
        self.block
    }

    pub fn has_binary_key(&self) -> bool {
        has_binary_key(self.request)
    }

    /// The request on `key`, with `words` after it.
    pub fn rebuild(&self, key: &[u8], words: &[impl AsRef<[u8]>]) -> Request {
        let command = self.request.command;
        let line = if self.has_binary_key() {
            Line::binary(command, key)
        } else {
            Line::new(command, key)
        };
        let built =
            words.iter().fold(line, |line, word| line.word(word.as_ref())).finish(&[self.block]);
        Request { frame: built.frame, key: built.key, payload: built.payload, ..*self.request }
    }

    pub fn owned_words(&self) -> Vec<Vec<u8>> {
        self.words.iter().map(|word| word.to_vec()).collect()
    }
}
