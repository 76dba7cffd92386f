//! A slice of a shared buffer, for one thread.

use std::fmt;
use std::ops::{Deref, Range};
use std::rc::Rc;

use bytes::Bytes;

/// A buffer under this size is as large as its content, and too small to matter.
const SMALL_BUFFER: usize = 4 * 1024;

/// A frame over this size has had a buffer made for it.
pub(crate) const LARGEST_SHARING: usize = 256 * 1024;

/// A range of a frame. Frames are limited to well under 4 GiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

impl From<Range<usize>> for Span {
    fn from(range: Range<usize>) -> Span {
        Span { start: range.start as u32, end: range.end as u32 }
    }
}

/// Like [`Bytes`], but half the size, and counted without atomic instructions. A request is sliced,
/// cloned and dropped six times on its way, which is a tenth of its whole cost with `Bytes`.
#[derive(Clone, Default)]
pub struct Frame {
    buffer: Option<Rc<Bytes>>,
    start: u32,
    end: u32,
}

impl Frame {
    pub fn copy_from_slice(bytes: &[u8]) -> Frame {
        Bytes::copy_from_slice(bytes).into()
    }

    #[inline]
    pub fn len(&self) -> usize {
        (self.end - self.start) as usize
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.end == self.start
    }

    /// `range` must lie within the frame.
    #[inline]
    pub fn slice(&self, range: Range<usize>) -> Frame {
        assert!(range.start <= range.end && range.end <= self.len());
        Frame {
            buffer: self.buffer.clone(),
            start: self.start + range.start as u32,
            end: self.start + range.end as u32,
        }
    }

    /// The same as indexing, with one check of bounds instead of two.
    #[inline(always)]
    pub(crate) fn get_span(&self, span: Span) -> &[u8] {
        debug_assert!(span.end <= self.end - self.start);
        let range = (self.start + span.start) as usize..(self.start + span.end) as usize;
        self.buffer.as_ref().map_or(&[], |buffer| &buffer[range])
    }

    /// Cuts the first `count` bytes off.
    #[inline(always)]
    pub(crate) fn split_to(&mut self, count: usize) -> Frame {
        let start = self.start;
        self.advance(count);
        Frame { buffer: self.buffer.clone(), start, end: self.start }
    }

    /// The frame for `part`, which must be borrowed from this one.
    pub(crate) fn slice_ref(&self, part: &[u8]) -> Frame {
        if part.is_empty() { Frame::default() } else { self.slice(self.range_of(part)) }
    }

    pub(crate) fn range_of(&self, part: &[u8]) -> Range<usize> {
        let start = part.as_ptr().addr() - self.as_ptr().addr();
        start..start + part.len()
    }

    #[inline]
    pub(crate) fn advance(&mut self, count: usize) {
        assert!(count <= self.len());
        self.start += count as u32;
    }

    /// Moves to a buffer of its own size, if it may be keeping a much larger one alive.
    pub(crate) fn compact(&mut self) {
        let is_in_large_buffer = self.buffer.as_ref().is_some_and(|it| it.len() >= SMALL_BUFFER);
        if is_in_large_buffer && self.len() <= LARGEST_SHARING {
            *self = Frame::copy_from_slice(self);
        }
    }

    /// The same bytes, without a copy, in a form that can outlive this thread's use of them.
    pub fn to_bytes(&self) -> Bytes {
        self.buffer
            .as_ref()
            .map_or_else(Bytes::new, |buffer| buffer.slice(self.start as usize..self.end as usize))
    }
}

impl Deref for Frame {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |buffer| &buffer[self.start as usize..self.end as usize])
    }
}

impl AsRef<[u8]> for Frame {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl From<Bytes> for Frame {
    /// Limits keep every buffer well under 4 GiB.
    #[inline]
    fn from(bytes: Bytes) -> Frame {
        Frame {
            start: 0,
            end: u32::try_from(bytes.len()).unwrap_or(u32::MAX),
            buffer: Some(Rc::new(bytes)),
        }
    }
}

macro_rules! through_bytes {
    ($($source:ty),*) => {$(
        impl From<$source> for Frame {
            fn from(source: $source) -> Frame {
                Bytes::from(source).into()
            }
        }
    )*};
}

through_bytes!(Vec<u8>, String, &'static str, &'static [u8]);

impl PartialEq for Frame {
    fn eq(&self, other: &Frame) -> bool {
        **self == **other
    }
}

impl Eq for Frame {}

impl fmt::Debug for Frame {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}
