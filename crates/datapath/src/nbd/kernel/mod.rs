//! Block devices from Linux's own NBD client, which is handed a connected socket through generic netlink.

mod netlink;

use std::fs;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use self::netlink::{Attribute, Command};
use crate::blocks::SECTOR;

/// How long requests wait for the cache to come back before they fail. A year stands for no limit.
const DEAD_CONNECTION_TIMEOUT_SECONDS: u64 = 365 * 86_400;
/// `NBD_CFLAG_DISCONNECT_ON_CLOSE` in linux/nbd.h.
const DISCONNECT_ON_CLOSE: u64 = 2;

fn connection(socket: &UnixStream, size: u64) -> Vec<Attribute> {
    vec![
        Attribute::SizeBytes(size),
        Attribute::BlockSizeBytes(SECTOR),
        Attribute::socket(socket.as_raw_fd()),
    ]
}

/// One of /dev/nbd*. The kernel keeps its label as the "backend identifier", and refuses changes that give another.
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

    /// The kernel does no handshake on `socket`, so it is told `size` and `flags` here.
    pub(crate) fn connect(
        label: &'a str,
        socket: &UnixStream,
        size: u64,
        flags: u16,
    ) -> io::Result<Self> {
        let mut attributes = vec![Attribute::BackendIdentifier(label.to_owned())];
        attributes.extend(connection(socket, size));
        attributes.extend([
            Attribute::ServerFlags(flags.into()),
            // A slow request never times out.
            Attribute::Timeout(0),
            Attribute::DeadConnectionTimeout(DEAD_CONNECTION_TIMEOUT_SECONDS),
        ]);
        let index =
            netlink::send(Command::Connect, attributes)?.ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { index, label })
    }

    fn reconfigure(&self, changes: Vec<Attribute>) -> io::Result<()> {
        let mut attributes =
            vec![Attribute::Index(self.index), Attribute::BackendIdentifier(self.label.to_owned())];
        attributes.extend(changes);
        netlink::send(Command::Reconfigure, attributes).map(drop)
    }

    /// The kernel closes `socket` unused if it has not yet seen the old one end.
    pub(crate) fn reconnect(&self, socket: &UnixStream, size: u64) -> io::Result<()> {
        self.reconfigure(connection(socket, size))
    }

    pub(crate) fn path(&self) -> PathBuf {
        format!("/dev/nbd{}", self.index).into()
    }

    /// Undoes [`Self::disconnect_when_unused`].
    pub(crate) fn keep_connected(&self) -> io::Result<()> {
        self.reconfigure(vec![Attribute::ClientFlags(0)])
    }

    /// Removes the device at its last close, so that no running VM can lose it.
    pub(crate) fn disconnect_when_unused(&self) -> io::Result<()> {
        self.reconfigure(vec![Attribute::ClientFlags(DISCONNECT_ON_CLOSE)])?;
        // If nobody has it open, this is the last close.
        fs::File::open(self.path()).map(drop)
    }
}
