//! Bytes waiting to be written: small frames are copied together, large ones kept by reference.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::ops::Range;

use bytes::{Buf, Bytes};

use crate::request::{Frame, LARGEST_SHARING, Span};

/// From this size, a frame is worth its own `iovec`, and fills much of the buffer that it pins.
const BY_REFERENCE: usize = 16 * 1024;

/// Copied bytes are sealed into a chunk at this size, so that none is ever moved twice.
const CHUNK: usize = 64 * 1024;

#[derive(Debug, Default)]
pub struct Output {
    sealed: VecDeque<Bytes>,
    sealed_len: usize,
    open: Vec<u8>,
    /// How much of `open` has been written.
    written: usize,
    /// How much of the first sealed chunk has been written.
    sealed_written: usize,
    /// How many sealed chunks, from the first, are in buffers of their own size.
    compacted: usize,
}

impl Output {
    #[inline]
    pub fn len(&self) -> usize {
        self.sealed_len + self.open.len() - self.written
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// [`Self::len`], and what has been written but shares a buffer with the rest.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.sealed_len + self.sealed_written + self.open.len()
    }

    /// Moves the bytes to buffers of their own size, for output that is going to be kept. None is
    /// copied twice.
    pub fn compact(&mut self) {
        self.seal();
        for chunk in self.sealed.range_mut(self.compacted..) {
            if chunk.len() <= LARGEST_SHARING {
                *chunk = Bytes::copy_from_slice(chunk);
            }
        }
        if self.compacted == 0 && self.sealed.front().is_some_and(|it| it.len() <= LARGEST_SHARING)
        {
            self.sealed_written = 0;
        }
        self.compacted = self.sealed.len();
    }

    pub fn reserve(&mut self, additional: usize) {
        self.open.reserve(additional.min(CHUNK));
    }

    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        self.open.extend_from_slice(bytes);
    }

    #[inline]
    pub fn put_frame(&mut self, frame: &Frame) {
        self.put_span(frame, (0..frame.len()).into());
    }

    #[inline(always)]
    pub(crate) fn put_span(&mut self, frame: &Frame, span: Span) {
        if span.len() < BY_REFERENCE && self.open.len() < CHUNK {
            self.put(frame.get_span(span));
        } else {
            self.put_after_sealing(frame, span.range());
        }
    }

    #[inline(never)]
    fn put_after_sealing(&mut self, frame: &Frame, range: Range<usize>) {
        self.seal();
        if range.len() >= BY_REFERENCE {
            self.push(frame.slice(range).to_bytes());
        } else {
            self.put(&frame[range]);
        }
    }

    /// The end of the bytes, for a short piece to be appended to.
    #[inline]
    pub(crate) fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.open
    }

    /// Moves all of `other` to the end of this one.
    pub fn append(&mut self, other: &mut Output) {
        if !other.sealed.is_empty() {
            self.seal();
            for chunk in other.sealed.drain(..) {
                self.push(chunk);
            }
            other.sealed_len = 0;
            other.sealed_written = 0;
            other.compacted = 0;
        }
        if self.open.is_empty() {
            std::mem::swap(&mut self.open, &mut other.open);
        } else {
            self.put(&other.open);
            other.open.clear();
            if self.open.len() >= CHUNK {
                self.seal();
            }
        }
    }

    fn seal(&mut self) {
        let open = Bytes::from(std::mem::take(&mut self.open));
        let unwritten = open.slice(std::mem::take(&mut self.written)..);
        if !unwritten.is_empty() {
            self.push(unwritten);
        }
    }

    fn push(&mut self, chunk: Bytes) {
        self.sealed_len += chunk.len();
        self.sealed.push_back(chunk);
    }
}

impl Buf for Output {
    fn remaining(&self) -> usize {
        self.len()
    }

    fn chunk(&self) -> &[u8] {
        self.sealed.front().map_or(&self.open[self.written..], |chunk| chunk)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let chunks = self.sealed.iter().map(|chunk| &chunk[..]).chain([&self.open[self.written..]]);
        let mut filled = 0;
        for (slice, chunk) in slices.iter_mut().zip(chunks.filter(|chunk| !chunk.is_empty())) {
            *slice = IoSlice::new(chunk);
            filled += 1;
        }
        filled
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(chunk) = self.sealed.front_mut() {
            let taken = count.min(chunk.len());
            chunk.advance(taken);
            self.sealed_len -= taken;
            count -= taken;
            if !chunk.is_empty() {
                self.sealed_written += taken;
                return;
            }
            self.sealed.pop_front();
            self.sealed_written = 0;
            self.compacted = self.compacted.saturating_sub(1);
        }
        self.written += count;
        if self.written == self.open.len() {
            self.open.clear();
            self.written = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn bytes_come_out_in_the_order_put(steps in prop::collection::vec((0..40_000usize, 0..50_000usize, any::<bool>()), 1..20)) {
            let mut output = Output::default();
            let mut expected = Vec::new();
            let mut got = Vec::new();
            for (index, (size, take, staged)) in steps.into_iter().enumerate() {
                let frame = Frame::from(vec![index as u8; size]);
                expected.extend_from_slice(&frame);
                if staged {
                    let mut stage = Output::default();
                    stage.put_frame(&frame);
                    output.append(&mut stage);
                } else {
                    output.put_frame(&frame);
                }
                got.extend_from_slice(&output.copy_to_bytes(take.min(output.len())));
                if take % 3 == 0 {
                    output.compact();
                }
            }
            got.extend_from_slice(&output.copy_to_bytes(output.len()));
            prop_assert!(got == expected);
        }
    }
}
