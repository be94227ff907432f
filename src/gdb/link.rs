//! The connection to GDB, buffered in both directions.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::net::TcpStream;
use std::time::Duration;

use gdbstub::conn::Connection;

use crate::files;

/// How many bytes of text go in one packet.
const TEXT_PER_PACKET: usize = 128;

pub struct Link {
    stream: TcpStream,
    inbox: VecDeque<u8>,
    outbox: Vec<u8>,
    in_packet: bool,
}

impl Link {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream, inbox: VecDeque::new(), outbox: Vec::new(), in_packet: false }
    }

    /// The next byte, if one comes within `patience`.
    pub fn receive(&mut self, patience: Duration) -> io::Result<Option<u8>> {
        if self.inbox.is_empty() {
            // An acknowledgement is written without a flush, and GDB waits for it.
            self.flush()?;
            let bytes = files::read_within(&self.stream, patience).ok_or(io::ErrorKind::UnexpectedEof)?;
            for byte in bytes {
                self.in_packet = byte == b'$' || (self.in_packet && byte != b'#');
                // GDB asks for a repeat when an answer takes seconds, as going back does. TCP loses nothing, and
                // gdbstub would hang up on it.
                if self.in_packet || byte != b'-' {
                    self.inbox.push_back(byte);
                }
            }
        }
        Ok(self.inbox.pop_front())
    }

    /// Shows text in GDB's console while the guest runs. gdbstub sends `O` packets only for `monitor`.
    pub fn tell(&mut self, text: &str) {
        for piece in text.as_bytes().chunks(TEXT_PER_PACKET) {
            self.send(&piece.iter().fold(String::from("O"), |packet, byte| packet + &format!("{byte:02x}")));
        }
    }

    pub fn send(&mut self, packet: &str) {
        let checksum = packet.bytes().fold(0, u8::wrapping_add);
        self.outbox.extend(format!("${packet}#{checksum:02x}").bytes());
        // If GDB has gone, the next read says so.
        let _ = self.flush();
    }
}

impl Connection for Link {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.outbox.push(byte);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Write::write_all(&mut self.stream, &std::mem::take(&mut self.outbox))
    }

    fn on_session_start(&mut self) -> io::Result<()> {
        self.stream.set_nonblocking(false)?;
        self.stream.set_nodelay(true)
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, TcpListener};

    use super::*;

    #[test]
    fn requests_to_repeat_are_dropped_between_packets_only() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        Write::write_all(&mut TcpStream::connect(listener.local_addr().unwrap()).unwrap(), b"--$Hc-1#09-+").unwrap();
        let mut link = Link::new(listener.accept().unwrap().0);
        let received: Vec<_> = std::iter::from_fn(|| link.receive(Duration::from_secs(1)).ok()).flatten().collect();
        assert_eq!(received, b"$Hc-1#09+");
    }
}
