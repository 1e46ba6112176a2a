//! The connection between a cache and the store: plain over a Unix socket, and Noise over TCP.

mod noise;

use std::fmt;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use model::BLOCK_SIZE;
use protocol::codec::{self, Message};
use protocol::store::{HEARTBEAT, MAX_BLOCKS};
use rustix::net::sockopt::{self, Timeout, set_socket_timeout};

pub(crate) use self::noise::{AcceptedKey, PresharedKey};

/// A peer that says nothing for this long, not even its heartbeat, is taken to be gone.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const BUFFER: usize = 64 << 10;
/// Room for a write of one block. A cache has many channels, and larger writes bypass the buffer.
const CHANNEL_BUFFER: usize = 8 << 10;

#[derive(Debug, Clone)]
pub(crate) enum Address {
    Unix(PathBuf),
    Tcp(String),
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text.strip_prefix("unix:"), text.rsplit_once(':')) {
            (Some(path), _) if !path.is_empty() => Ok(Self::Unix(path.into())),
            (None, Some((host, port))) if !host.is_empty() && port.parse::<u16>().is_ok() => {
                Ok(Self::Tcp(text.to_owned()))
            }
            _ => Err("write HOST:PORT or unix:PATH"),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(address) => f.write_str(address),
        }
    }
}

pub(crate) fn dial_tcp(address: &str) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for address in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

pub(crate) struct Link {
    pub(crate) reader: LinkReader,
    pub(crate) writer: LinkWriter,
    pub(crate) socket: Socket,
}

pub(crate) struct LinkReader(Box<dyn Read + Send>);
pub(crate) struct LinkWriter(Box<dyn Write + Send>);

/// Lets any thread end the connection, and so wake those that wait on it.
pub(crate) struct Socket(OwnedFd);

impl Link {
    pub(crate) fn dial(address: &Address, key: Option<&PresharedKey>) -> io::Result<Self> {
        Self::connect(address, key, BUFFER)
    }

    pub(crate) fn dial_channel(address: &Address, key: Option<&PresharedKey>) -> io::Result<Self> {
        Self::connect(address, key, CHANNEL_BUFFER)
    }

    fn connect(address: &Address, key: Option<&PresharedKey>, buffer: usize) -> io::Result<Self> {
        match (address, key) {
            (Address::Unix(path), _) => Self::buffered(UnixStream::connect(path)?, buffer),
            (Address::Tcp(address), Some(key)) => {
                Self::encrypted(dial_tcp(address)?, buffer, |stream| noise::initiate(stream, key))
            }
            (Address::Tcp(_), None) => Err(io::Error::other("a store on TCP needs a key")),
        }
    }

    pub(crate) fn plain(stream: UnixStream) -> io::Result<Self> {
        Self::buffered(stream, BUFFER)
    }

    fn buffered(stream: UnixStream, buffer: usize) -> io::Result<Self> {
        stream.set_read_timeout(Some(SILENCE_TIMEOUT))?;
        Ok(Self {
            reader: LinkReader(Box::new(BufReader::with_capacity(buffer, stream.try_clone()?))),
            writer: LinkWriter(Box::new(BufWriter::with_capacity(buffer, stream.try_clone()?))),
            socket: Socket(stream.into()),
        })
    }

    /// Admits a cache that has any of the keys in the folder `keys`.
    pub(crate) fn accept(
        stream: TcpStream,
        keys: &Path,
    ) -> io::Result<(Self, Option<AcceptedKey>)> {
        stream.set_nodelay(true)?;
        let mut accepted = None;
        let link = Self::encrypted(stream, BUFFER, |stream| {
            let (cipher, accepted_key) = noise::respond(stream, keys)?;
            accepted = Some(accepted_key);
            Ok(cipher)
        })?;
        Ok((link, accepted))
    }

    fn encrypted(
        mut stream: TcpStream,
        buffer: usize,
        handshake: impl FnOnce(&mut TcpStream) -> io::Result<noise::Cipher>,
    ) -> io::Result<Self> {
        stream.set_read_timeout(Some(SILENCE_TIMEOUT))?;
        let cipher = handshake(&mut stream)?;
        Ok(Self {
            reader: LinkReader(Box::new(noise::Reader::new(
                BufReader::with_capacity(buffer, stream.try_clone()?),
                cipher.clone(),
            ))),
            writer: LinkWriter(Box::new(noise::Writer::new(stream.try_clone()?, cipher))),
            socket: Socket(stream.into()),
        })
    }
}

impl LinkReader {
    pub(crate) fn receive<M: Message>(&mut self) -> io::Result<(M, Vec<u8>)> {
        let message = codec::receive(&mut self.0)?;
        let mut length = [0; 4];
        self.0.read_exact(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_BLOCKS * BLOCK_SIZE {
            return Err(io::Error::other(format!("a payload of {length} bytes is past the limit")));
        }
        let mut payload = vec![0; length];
        self.0.read_exact(&mut payload)?;
        Ok((message, payload))
    }
}

impl LinkWriter {
    /// Returns once the kernel has it all.
    pub(crate) fn send(&mut self, message: &impl Message, payload: &[&[u8]]) -> io::Result<()> {
        codec::send(&mut self.0, message)?;
        let length: usize = payload.iter().map(|part| part.len()).sum();
        self.0.write_all(&(length as u32).to_le_bytes())?;
        payload.iter().try_for_each(|part| self.0.write_all(part))?;
        self.0.flush()
    }
}

impl Socket {
    pub(crate) fn close(&self) {
        rustix::net::shutdown(&self.0, rustix::net::Shutdown::Both).ok();
    }

    /// Lifts the read timeout, for a connection without heartbeats on which an answer may take any time. TCP keepalive
    /// still notices a dead peer.
    pub(crate) fn allow_silence(&self) -> io::Result<()> {
        set_socket_timeout(&self.0, Timeout::Recv, None)?;
        // A Unix socket has none of these, and needs none.
        sockopt::set_socket_keepalive(&self.0, true).ok();
        sockopt::set_tcp_keepidle(&self.0, HEARTBEAT).ok();
        sockopt::set_tcp_keepintvl(&self.0, HEARTBEAT).ok();
        sockopt::set_tcp_user_timeout(&self.0, SILENCE_TIMEOUT.as_millis() as u32).ok();
        Ok(())
    }

    /// Makes sending fail once the peer has read nothing for [`SILENCE_TIMEOUT`].
    pub(crate) fn limit_stalls(&self) -> io::Result<()> {
        Ok(set_socket_timeout(&self.0, Timeout::Send, Some(SILENCE_TIMEOUT))?)
    }
}
