//! Raw bytes over a socket on which no call blocks for ever.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;

use socket2::Socket;

use crate::{Address, PATIENCE};

pub struct Connection {
    reader: BufReader<Socket>,
}

impl Connection {
    pub fn open(address: &Address) -> io::Result<Self> {
        let socket = address.connect()?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self::from(socket))
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.reader.get_ref().write_all(bytes.as_ref())
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send(bytes).expect("send");
    }

    /// Tells the peer that no more is coming, while leaving its replies readable.
    pub fn finish_sending(&mut self) {
        self.reader.get_ref().shutdown(Shutdown::Write).expect("shut down the sending half");
    }

    /// Reads one line, and returns it without its `\r\n`.
    pub fn read_line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.reader.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let text = line.strip_suffix(b"\r\n").expect("a line that ends with \\r\\n");
        Ok(String::from_utf8_lossy(text).into_owned())
    }

    pub fn read_bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.reader.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// Reads a value of known length, and the `\r\n` after it.
    pub fn read_block(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut block = self.read_bytes(length + 2)?;
        assert_eq!(block.split_off(length), b"\r\n", "the end of a block of {length} bytes");
        Ok(block)
    }

    /// Appends to `received` whatever arrives next, and returns false once the peer has closed.
    pub fn read_more(&mut self, received: &mut Vec<u8>) -> io::Result<bool> {
        let length = match self.reader.fill_buf() {
            Ok(bytes) => received.write(bytes)?,
            // A peer that closes with our bytes unread sends a reset.
            Err(error) if error.kind() == ErrorKind::ConnectionReset => 0,
            // A read with a timeout ends like this when the process is stopped and continued.
            Err(error) if error.kind() == ErrorKind::Interrupted => {
                return self.read_more(received);
            }
            Err(error) => return Err(error),
        };
        self.reader.consume(length);
        Ok(length > 0)
    }

    /// Returns all that is still to come, and panics unless the peer then closes.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> String {
        let mut received = Vec::new();
        while self.read_more(&mut received).expect("the peer closes the connection") {}
        String::from_utf8_lossy(&received).into_owned()
    }

    /// Panics unless exactly these bytes come next.
    #[track_caller]
    pub fn expect(&mut self, expected: impl AsRef<[u8]>) {
        // Line by line, so that a shorter reply is shown instead of waited on.
        for line in expected.as_ref().split_inclusive(|&byte| byte == b'\n') {
            let mut received = Vec::new();
            let read = self.reader.read_until(b'\n', &mut received);
            let show = |bytes: &[u8]| bytes[..bytes.len().min(200)].escape_ascii().to_string();
            assert!(
                received == line,
                "expected {}, got {} ({read:?})",
                show(line),
                show(&received)
            );
        }
    }

    #[track_caller]
    pub fn exchange(&mut self, request: impl AsRef<[u8]>, reply: impl AsRef<[u8]>) {
        self.send(request);
        self.expect(reply);
    }
}

impl From<Socket> for Connection {
    fn from(socket: Socket) -> Self {
        Self { reader: BufReader::new(socket) }
    }
}
