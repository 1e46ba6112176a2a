//! The Network Block Device protocol: fixed newstyle, with structured replies and block status.
//!
//! The server is Kindred's own, because one process must offer many sockets that come and go, and know which one a
//! client used. nbdkit listens on one. `docs/benchmarks.md` measures the two side by side.

pub mod client;
pub(crate) mod export;
pub(crate) mod handshake;
pub(crate) mod kernel;
pub(crate) mod pool;
pub(crate) mod server;
mod standby;
pub(crate) mod transmission;

use std::io::{self, Read};

const SERVER_MAGIC: &[u8; 8] = b"NBDMAGIC";
const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const REQUEST_MAGIC: u32 = 0x2560_9513;
const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_REPLY_MAGIC: u32 = 0x668e_33ef;

const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;
const ALLOCATION: &[u8] = b"base:allocation";
const CHUNK_BLOCK_STATUS: u16 = 5;
const ALLOCATION_CONTEXT: u32 = 1;
/// The largest request that the specification lets a client send without asking.
const MAX_PAYLOAD: u32 = 32 << 20;

mod option {
    pub(super) const EXPORT_NAME: u32 = 1;
    pub(super) const ABORT: u32 = 2;
    pub(super) const LIST: u32 = 3;
    pub(super) const INFO: u32 = 6;
    pub(super) const GO: u32 = 7;
    pub(super) const STRUCTURED_REPLY: u32 = 8;
    pub(super) const LIST_META_CONTEXT: u32 = 9;
    pub(super) const SET_META_CONTEXT: u32 = 10;
}

mod reply {
    pub(super) const ACK: u32 = 1;
    pub(super) const SERVER: u32 = 2;
    pub(super) const INFO: u32 = 3;
    pub(super) const META_CONTEXT: u32 = 4;
    pub(super) const ERROR: u32 = 1 << 31;
    pub(super) const UNSUPPORTED: u32 = ERROR | 1;
    pub(super) const INVALID: u32 = ERROR | 3;
    pub(super) const UNKNOWN: u32 = ERROR | 6;
}

mod export_flag {
    pub(super) const HAS_FLAGS: u16 = 1;
    pub(super) const READ_ONLY: u16 = 1 << 1;
    pub(super) const FLUSH: u16 = 1 << 2;
    pub(super) const FUA: u16 = 1 << 3;
    pub(super) const TRIM: u16 = 1 << 5;
    pub(super) const WRITE_ZEROES: u16 = 1 << 6;
    pub(super) const MULTI_CONN: u16 = 1 << 8;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub(crate) const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
}

pub mod flag {
    pub const FUA: u16 = 1;
    pub const NO_HOLE: u16 = 1 << 1;
    pub(crate) const ONE_EXTENT: u16 = 1 << 3;
}

fn array<const N: usize>(stream: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).map(|()| bytes)
}

fn read_u16(stream: &mut impl Read) -> io::Result<u16> {
    array(stream).map(u16::from_be_bytes)
}

fn read_u32(stream: &mut impl Read) -> io::Result<u32> {
    array(stream).map(u32::from_be_bytes)
}

fn read_u64(stream: &mut impl Read) -> io::Result<u64> {
    array(stream).map(u64::from_be_bytes)
}

/// Four bytes of length, then that many bytes. For options and their replies, which are all short.
fn read_counted(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let length = read_u32(stream)?;
    require(length <= 64 << 10, ProtocolError::OptionTooLong)?;
    let mut bytes = vec![0; length as usize];
    stream.read_exact(&mut bytes).map(|()| bytes)
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// Why a connection cannot go on.
#[derive(Debug, thiserror::Error)]
enum ProtocolError {
    #[error("the client's flags are unknown")]
    UnknownClientFlags,
    #[error("the client does not speak NBD")]
    BadOptionMagic,
    #[error("an option is past the limit of 64 KiB")]
    OptionTooLong,
    #[error("the option has the wrong length")]
    BadOptionLength,
    #[error("a request is not NBD")]
    BadRequestMagic,
    #[error("a write is past the limit of 32 MiB")]
    WriteTooLong,
    #[error("a read failed midway")]
    ReadFailedMidway,
    #[error("it is not a newstyle NBD server")]
    BadServerMagic,
    #[error("the reply is not NBD")]
    BadReplyMagic,
    #[error("the server does not say where its data is")]
    NoBlockStatus,
}

fn require(holds: bool, otherwise: ProtocolError) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::new(io::ErrorKind::InvalidData, otherwise)) }
}
