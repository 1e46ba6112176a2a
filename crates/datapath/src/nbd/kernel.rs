//! Hands connections to Linux's own NBD client, which makes block devices of them. It speaks generic netlink.

use std::fs;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

/// Without a connection, requests wait for this long before they fail.
const PATIENCE_SECONDS: u64 = 365 * 86_400;
const SECTOR: u64 = 512;

const HEADER: usize = 16;
const REQUEST_AND_ACKNOWLEDGE: u16 = 1 | 4;
const VERDICT: u16 = 2;
const NESTED: u16 = 1 << 15;

mod control {
    pub(super) const FAMILY: u16 = 16;
    pub(super) const GET_FAMILY: u8 = 3;
    pub(super) const ID: u16 = 1;
    pub(super) const NAME: u16 = 2;
}

// From linux/nbd-netlink.h.
const CONNECT: u8 = 1;
const RECONFIGURE: u8 = 3;
const INDEX: u16 = 1;
const SIZE: u16 = 2;
const BLOCK_SIZE: u16 = 3;
const TIMEOUT: u16 = 4;
const SERVER_FLAGS: u16 = 5;
const CLIENT_FLAGS: u16 = 6;
const SOCKETS: u16 = 7;
const DEAD_CONNECTION_TIMEOUT: u16 = 8;
const LABEL: u16 = 10;
const SOCKET_ITEM: u16 = 1;
const SOCKET_FD: u16 = 1;
const DISCONNECT_ON_CLOSE: u64 = 2;

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn number(kind: u16, value: u64) -> Vec<u8> {
    attribute(kind, &value.to_ne_bytes())
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, format!("{value}\0").as_bytes())
}

fn find<const N: usize>(mut attributes: &[u8], wanted: u16) -> Option<[u8; N]> {
    loop {
        let (&[a, b, c, d], value) = attributes.split_first_chunk()?;
        if u16::from_ne_bytes([c, d]) == wanted {
            return value.first_chunk().copied();
        }
        let length = usize::from(u16::from_ne_bytes([a, b])).max(4);
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

/// Returns the attributes of the answer.
fn ask(family: u16, command: u8, attributes: &[u8]) -> io::Result<Vec<u8>> {
    let (flags, generic) = (SocketFlags::CLOEXEC, Some(netlink::GENERIC));
    let socket = rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, generic)?;
    let request = [
        &((HEADER + 4 + attributes.len()) as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &REQUEST_AND_ACKNOWLEDGE.to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        attributes,
    ];
    rustix::net::send(&socket, &request.concat(), SendFlags::empty())?;
    let (mut answer, mut message) = (Vec::new(), [0; 8192]);
    loop {
        let (length, _) = rustix::net::recv(&socket, &mut message[..], RecvFlags::empty())?;
        let body = message[..length].get(HEADER..).and_then(<[u8]>::split_first_chunk);
        let (&first, rest) = body.ok_or(io::ErrorKind::InvalidData)?;
        match (u16::from_ne_bytes([message[4], message[5]]), i32::from_ne_bytes(first)) {
            (VERDICT, 0) => return Ok(answer),
            (VERDICT, error) => return Err(io::Error::from_raw_os_error(-error)),
            _ => answer = rest.to_vec(),
        }
    }
}

fn ask_driver(command: u8, attributes: &[Vec<u8>]) -> io::Result<Vec<u8>> {
    let driver = ask(control::FAMILY, control::GET_FAMILY, &text(control::NAME, "nbd")).ok();
    let family = driver.and_then(|answer| find(&answer, control::ID)).ok_or_else(|| {
        io::Error::other("the kernel has no NBD driver loaded; run `modprobe nbd`")
    })?;
    ask(u16::from_ne_bytes(family), command, &attributes.concat())
}

fn connection(socket: &UnixStream, size: u64) -> Vec<u8> {
    let descriptor = attribute(SOCKET_FD, &socket.as_raw_fd().to_ne_bytes());
    let sockets = attribute(SOCKETS | NESTED, &attribute(SOCKET_ITEM | NESTED, &descriptor));
    [number(SIZE, size), number(BLOCK_SIZE, SECTOR), sockets].concat()
}

/// One of /dev/nbd*. The kernel keeps its label, and refuses changes that give another.
pub(crate) struct Device<'a> {
    index: u32,
    label: &'a str,
}

impl<'a> Device<'a> {
    pub(crate) fn find(label: &'a str) -> Option<Self> {
        fs::read_dir("/sys/block").ok()?.flatten().find_map(|entry| {
            let index = entry.file_name().to_str()?.strip_prefix("nbd")?.parse().ok()?;
            let found = fs::read_to_string(entry.path().join("backend")).ok()?;
            (found.trim_end() == label).then_some(Self { index, label })
        })
    }

    /// `socket` is past the handshake, in which the server would have given `size` and `flags`.
    pub(crate) fn connect(
        label: &'a str,
        socket: &UnixStream,
        size: u64,
        flags: u16,
    ) -> io::Result<Self> {
        let attributes = [
            text(LABEL, label),
            connection(socket, size),
            number(SERVER_FLAGS, flags.into()),
            // A slow request is waited for.
            number(TIMEOUT, 0),
            number(DEAD_CONNECTION_TIMEOUT, PATIENCE_SECONDS),
        ];
        let index =
            find(&ask_driver(CONNECT, &attributes)?, INDEX).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { index: u32::from_ne_bytes(index), label })
    }

    fn change(&self, change: Vec<u8>) -> io::Result<()> {
        let index = attribute(INDEX, &self.index.to_ne_bytes());
        ask_driver(RECONFIGURE, &[index, text(LABEL, self.label), change]).map(drop)
    }

    /// The kernel closes `socket` unused if it has not yet seen the old one end.
    pub(crate) fn reconnect(&self, socket: &UnixStream, size: u64) -> io::Result<()> {
        self.change(connection(socket, size))
    }

    pub(crate) fn path(&self) -> PathBuf {
        format!("/dev/nbd{}", self.index).into()
    }

    pub(crate) fn keep(&self) -> io::Result<()> {
        self.change(number(CLIENT_FLAGS, 0))
    }

    /// It goes once nobody has it open, which may be now. So no running VM can lose it.
    pub(crate) fn retire(&self) -> io::Result<()> {
        self.change(number(CLIENT_FLAGS, DISCONNECT_ON_CLOSE))?;
        fs::File::open(self.path()).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_understands_a_question_and_its_refusal_is_an_error() {
        let family = |name| ask(control::FAMILY, control::GET_FAMILY, &text(control::NAME, name));
        assert_eq!(
            find(&family("nlctrl").unwrap(), control::ID),
            Some(control::FAMILY.to_ne_bytes())
        );
        assert!(family("a name past the limit of sixteen bytes").is_err());
    }
}
