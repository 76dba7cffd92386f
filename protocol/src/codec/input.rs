//! Bytes that have arrived and aren't decoded yet.

use std::ops::Deref;

use bytes::Bytes;

use crate::request::Frame;

/// Frames are cut from it without copying. Only one of its two parts holds bytes at any time.
#[derive(Debug, Default)]
pub struct Input {
    shared: Frame,
    /// An unfinished frame, while more is appended to it.
    growing: Vec<u8>,
    awaited: usize,
}

impl Input {
    /// Replaces the content. It is up to the caller to begin `bytes` with what was left.
    #[inline]
    pub fn replace(&mut self, bytes: Bytes) {
        *self = Input { shared: bytes.into(), growing: Vec::new(), awaited: 0 };
    }

    /// The content, to be appended to.
    pub fn growing(&mut self) -> &mut Vec<u8> {
        self.growing.extend_from_slice(&std::mem::take(&mut self.shared));
        &mut self.growing
    }

    /// [`Self::growing`], with room for `capacity` bytes in all.
    pub fn grow_to(&mut self, capacity: usize) -> &mut Vec<u8> {
        self.growing.reserve_exact(capacity.saturating_sub(self.growing.len()));
        self.growing()
    }

    /// The size of the buffer that is being appended to, or 0 if there is none.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.growing.capacity()
    }

    /// The least that the content must come to before the next frame is whole, if a decoder has seen
    /// that. With it, a large value gets one buffer of its own size.
    pub fn awaited(&self) -> usize {
        self.awaited
    }

    #[inline]
    pub(crate) fn await_len(&mut self, len: usize) {
        self.awaited = len;
    }

    /// Lets go of the buffer, if nothing of it is left.
    #[inline]
    pub fn release_if_empty(&mut self) {
        if self.is_empty() {
            *self = Input::default();
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.shared.is_empty() && self.growing.is_empty()
    }

    #[inline(always)]
    pub(crate) fn take(&mut self, count: usize) -> Frame {
        self.share();
        self.shared.split_to(count)
    }

    #[inline]
    pub(crate) fn advance(&mut self, count: usize) {
        self.share();
        self.shared.advance(count);
    }

    #[inline(always)]
    fn share(&mut self) {
        #[cold]
        fn freeze(input: &mut Input) {
            input.shared = std::mem::take(&mut input.growing).into();
            input.awaited = 0;
        }
        if !self.growing.is_empty() {
            freeze(self);
        }
    }
}

impl Deref for Input {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        if self.growing.is_empty() { &self.shared } else { &self.growing }
    }
}
