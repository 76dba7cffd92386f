//! One request while it is being answered.

use crate::servers::common::Step;

pub const MAX_KEY: usize = 250;

/// Why a command ends early.
pub enum Stop {
    /// The error line to answer with.
    Error(&'static str),
    /// The value has yet to arrive. Nothing has been changed or answered.
    Incomplete,
}

pub const UNKNOWN: Stop = Stop::Error("ERROR");
pub const BAD_FORMAT: Stop = Stop::Error("CLIENT_ERROR bad command line format");

pub type Answered = Result<(), Stop>;

pub struct Request<'a> {
    pub name: &'a [u8],
    /// The words after the name.
    pub operands: &'a [&'a [u8]],
    pub output: &'a mut Vec<u8>,
    after_line: &'a [u8],
    block_length: usize,
    /// It ends in `noreply`, which hides errors too.
    is_silent: bool,
}

impl<'a> Request<'a> {
    pub fn new(words: &'a [&'a [u8]], after_line: &'a [u8], output: &'a mut Vec<u8>) -> Self {
        let name = words.first().copied().unwrap_or_default();
        let operands = words.get(1..).unwrap_or_default();
        Request { name, operands, output, after_line, block_length: 0, is_silent: false }
    }

    /// Checks that a classic command has `required` operands, and at most `optional` more.
    pub fn expect_operands(&mut self, required: usize, optional: usize) -> Answered {
        if !(required..=required + optional).contains(&self.operands.len()) {
            return Err(UNKNOWN);
        }
        self.is_silent = self.operands.last().is_some_and(|word| *word == b"noreply");
        Ok(())
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// The first operand.
    pub fn key(&self) -> Result<&'a [u8], Stop> {
        match self.operands.first() {
            None => Err(UNKNOWN),
            Some(key) if key.len() > MAX_KEY => Err(BAD_FORMAT),
            Some(key) => Ok(key),
        }
    }

    /// Notes that a value follows the line. It is skipped unless [`Self::value`] reads it.
    pub fn expect_value(&mut self, length: usize) {
        self.block_length = length + 2;
    }

    pub fn value(&self) -> Result<&'a [u8], Stop> {
        let block = self.after_line.get(..self.block_length).ok_or(Stop::Incomplete)?;
        block.strip_suffix(b"\r\n").ok_or(Stop::Error("CLIENT_ERROR bad data chunk"))
    }

    pub fn answer(&mut self, line: impl AsRef<[u8]>) -> Answered {
        self.put_line(line.as_ref());
        Ok(())
    }

    pub fn finish(mut self, result: Answered, line_length: usize) -> Step {
        match result {
            Ok(()) => {}
            Err(Stop::Error(line)) => self.put_line(line.as_bytes()),
            Err(Stop::Incomplete) => return Step::Incomplete,
        }
        Step::Took(line_length + self.block_length)
    }

    fn put_line(&mut self, line: &[u8]) {
        if !self.is_silent {
            self.output.extend_from_slice(line);
            self.output.extend_from_slice(b"\r\n");
        }
    }
}
