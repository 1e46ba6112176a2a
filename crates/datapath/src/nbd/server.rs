//! One client's connection, from the handshake to its end.

use std::io;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::export::ExportList;
use super::{handshake, transmission};

/// Only the handshake has a timeout. A client that stalls after it holds up nobody else.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// The kernel doubles this. A large reply then goes out in one piece, and the next is made while the client reads it.
const SEND_BUFFER: usize = 208 << 10;

pub(crate) fn serve(stream: UnixStream, exports: &impl ExportList) {
    if let Err(error) = try_serve(stream, exports)
        && !matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset)
    {
        tracing::warn!("a client was cut off: {error}");
    }
}

fn try_serve(mut stream: UnixStream, exports: &impl ExportList) -> io::Result<()> {
    set_timeouts(&stream, Some(HANDSHAKE_TIMEOUT))?;
    rustix::net::sockopt::set_socket_send_buffer_size(&stream, SEND_BUFFER).ok();
    let Some(negotiated) = handshake::negotiate(&mut stream, exports)? else { return Ok(()) };
    set_timeouts(&stream, None)?;
    transmission::serve(stream, negotiated)
}

fn set_timeouts(stream: &UnixStream, timeout: Option<Duration>) -> io::Result<()> {
    stream.set_write_timeout(timeout)?;
    stream.set_read_timeout(timeout)
}
