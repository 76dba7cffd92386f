//! The server's end of a pipe. A `None` from any of its calls means that the other end has gone, or
//! that the pool has closed.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use cacheway_protocol::{Dialect, Frame, Incoming, Input, Output, RequestDecoder, RequestLimits};
use tokio::io::DuplexStream;

use super::{Memory, PIPE_SIZE};
use crate::net::{Stream, poll_drain, poll_fill};

/// A listener has held each request to its own limits. These only keep offsets within 32 bits.
const LIMITS: RequestLimits = {
    let most = i32::MAX as usize;
    RequestLimits { key: most, value: most, line: most, arguments: most, request: most }
};

pub(super) struct Pipe {
    memory: Arc<Memory>,
    stream: Stream,
    decoder: RequestDecoder,
    input: Input,
    output: Output,
}

impl Pipe {
    pub fn new(memory: Arc<Memory>, pipe: DuplexStream) -> Pipe {
        let stream = Stream::Memory(pipe);
        let decoder = RequestDecoder::new(memory.protocol);
        Pipe { memory, stream, decoder, input: Input::default(), output: Output::default() }
    }

    /// The next request. The replies so far are sent before it waits for one.
    pub async fn next(&mut self) -> Option<Incoming> {
        loop {
            self.make_room().await?;
            if let Some(incoming) =
                self.decoder.decode(&mut self.input, &LIMITS, Dialect::default())
            {
                return self.is_open().then_some(incoming);
            }
            self.send().await?;
            let count = poll_fn(|context| poll_fill(&mut self.stream, context, &mut self.input));
            count.await.ok().filter(|&count| count > 0)?;
        }
    }

    pub fn put(&mut self, bytes: &[u8]) {
        self.output.put(bytes);
    }

    /// Puts `marker`, the number, and nothing after it.
    pub fn put_number(&mut self, marker: &[u8], number: impl itoa::Integer) {
        self.put(marker);
        self.put(itoa::Buffer::new().format(number).as_bytes());
    }

    /// Ends a header line, and puts a value and its line end. A large value isn't copied.
    pub fn put_block(&mut self, value: &Frame) {
        self.put(b"\r\n");
        self.output.put_frame(value);
        self.put(b"\r\n");
    }

    /// Sends the output if it fills the pipe, so that no long reply is ever held whole.
    pub async fn make_room(&mut self) -> Option<()> {
        if self.output.len() < PIPE_SIZE { Some(()) } else { self.send().await }
    }

    fn is_open(&self) -> bool {
        !self.memory.is_closed.load(SeqCst)
    }

    /// A change that is answered was made before the pool closed, and so is in its snapshot.
    async fn send(&mut self) -> Option<()> {
        if !self.is_open() {
            return None;
        }
        poll_fn(|context| poll_drain(&mut self.stream, context, &mut self.output)).await.ok()
    }
}
