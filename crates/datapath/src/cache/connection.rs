//! One client's connection to a socket of the cache, and what the administrator's socket offers.

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use protocol::claims::Arrival;
use protocol::store::Owner;

use super::claims::Client;
use super::disk::Export;
use super::host::{Host, Opening};
use super::peer::Emulator;
use crate::nbd::handshake::{self, Catalogue};
use crate::nbd::transmission;

/// Once it has its disk, a client may stall for as long as it likes, and costs only itself.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// The kernel doubles it. A large reply then goes out in one piece, and the next is made while the client takes it.
const SEND_BUFFER: usize = 208 << 10;
/// Stands for every QEMU that was given no `-uuid`, so that such a one can migrate too.
const UNNAMED_VM: Owner = Owner(u64::MAX);

/// The administrator's socket offers every image, outside any tenant.
struct Administrator<'a> {
    host: &'a Host,
    emulator: Option<Emulator>,
}

impl Catalogue for Administrator<'_> {
    fn names(&self) -> Vec<String> {
        self.host.names()
    }

    fn open(&self, name: &str) -> Result<Export, String> {
        // As with a raw file, tools share it with each other, and a guest shares it with nobody.
        let tool = Client {
            vm: Owner::NOBODY,
            name: "a client of the administrator's socket".to_owned(),
            process: None,
            arrival: Arrival::Start,
            writes: true,
            is_shared: true,
            claims_by_writing: true,
        };
        let client = match &self.emulator {
            None => tool,
            Some(emulator) => Client {
                vm: emulator.vm.map_or(UNNAMED_VM, Owner::of),
                name: emulator.name.clone().unwrap_or("a QEMU".to_owned()),
                process: Some(emulator.process),
                arrival: if emulator.is_incoming { Arrival::Migration } else { Arrival::Start },
                is_shared: false,
                ..tool
            },
        };
        let opening = Opening { name, tenant: None, client, awaited: None };
        self.host.open(opening).map_err(|error| error.to_string())
    }
}

pub(super) fn serve_administrator(stream: UnixStream, host: &Host) {
    let emulator = Emulator::at(&stream);
    serve(stream, &Administrator { host, emulator });
}

pub(super) fn serve(mut stream: UnixStream, catalogue: &impl Catalogue) {
    let converse = || -> io::Result<()> {
        set_timeouts(&stream, Some(HANDSHAKE_TIMEOUT))?;
        rustix::net::sockopt::set_socket_send_buffer_size(&stream, SEND_BUFFER).ok();
        let Some(agreement) = handshake::negotiate(&mut stream, catalogue)? else { return Ok(()) };
        set_timeouts(&stream, None)?;
        transmission::serve(stream, agreement)
    };
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    if let Some(error) = converse()
        .err()
        .filter(|error| !matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset))
    {
        tracing::warn!("a client was cut off: {error}");
    }
}

fn set_timeouts(stream: &UnixStream, timeout: Option<Duration>) -> io::Result<()> {
    stream.set_write_timeout(timeout)?;
    stream.set_read_timeout(timeout)
}
