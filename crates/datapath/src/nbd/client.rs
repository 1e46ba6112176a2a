//! An NBD client with one request in flight.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use protocol::store::Extent;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use url::Url;

use super::{
    ALLOCATION, CHUNK_BLOCK_STATUS, FIXED_NEWSTYLE, MAX_PAYLOAD, OPTION_MAGIC, ProtocolError,
    REQUEST_MAGIC, SERVER_MAGIC, SIMPLE_REPLY_MAGIC, STRUCTURED_REPLY_MAGIC, array, command,
    counted, export_flag, option, read_counted, read_u16, read_u32, read_u64, reply, require,
};
use crate::link::dial_tcp;

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
const LAST_CHUNK: u16 = 1;
const READS_AS_ZEROES: u32 = 2;

/// A connection that asks for extents gets structured replies, which this client does not take for data.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Data,
    Extents,
}

pub struct Client {
    stream: BufReader<File>,
    pub size: u64,
    pub allows_many_connections: bool,
    pub is_read_only: bool,
}

impl Client {
    /// Takes `nbd://HOST[:PORT]/NAME` or `nbd+unix:///NAME?socket=PATH`.
    pub fn connect(uri: &str) -> io::Result<Self> {
        let uri = Url::parse(uri).map_err(io::Error::other)?;
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let path = uri
            .query()
            .and_then(|query| query.split('&').find_map(|pair| pair.strip_prefix("socket=")));
        let socket: OwnedFd = match (uri.scheme(), uri.host_str(), path) {
            ("nbd", Some(host), _) => {
                dial_tcp(&format!("{host}:{}", uri.port().unwrap_or(model::images::NBD_PORT)))?
                    .into()
            }
            ("nbd+unix", _, Some(path)) => UnixStream::connect(decoded(path))?.into(),
            _ => {
                return Err(io::Error::other(
                    "write nbd://HOST[:PORT]/NAME or nbd+unix:///NAME?socket=PATH",
                ));
            }
        };
        let name = decoded(uri.path().strip_prefix('/').unwrap_or_default());
        Self::open(socket, &name, Purpose::Data, Some(REPLY_TIMEOUT))
    }

    /// Chooses an export on a socket that has just connected. `timeout` is for each reply.
    pub(crate) fn open(
        socket: OwnedFd,
        name: &str,
        purpose: Purpose,
        timeout: Option<Duration>,
    ) -> io::Result<Self> {
        set_socket_timeout(&socket, Timeout::Recv, timeout)?;
        let mut client = Self {
            stream: BufReader::new(socket.into()),
            size: 0,
            allows_many_connections: false,
            is_read_only: false,
        };
        client.negotiate(name, purpose)?;
        Ok(client)
    }

    /// Sets how long to wait for each reply.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        Ok(set_socket_timeout(self.stream.get_ref(), Timeout::Recv, Some(timeout))?)
    }

    fn send_option(&self, option: u32, body: &[u8]) -> io::Result<()> {
        let bytes = [&OPTION_MAGIC[..], &option.to_be_bytes(), &counted(body)].concat();
        self.stream.get_ref().write_all(&bytes)
    }

    /// The kind and the body of the next reply to an option.
    fn option_reply(&mut self) -> io::Result<(u32, Vec<u8>)> {
        array::<12>(&mut self.stream)?;
        Ok((read_u32(&mut self.stream)?, read_counted(&mut self.stream)?))
    }

    fn ask_for_extents(&mut self, name: &str) -> io::Result<()> {
        self.send_option(option::STRUCTURED_REPLY, &[])?;
        require(self.option_reply()?.0 == reply::ACK, ProtocolError::NoBlockStatus)?;
        let one_query = [counted(name.as_bytes()), 1_u32.to_be_bytes().into(), counted(ALLOCATION)];
        self.send_option(option::SET_META_CONTEXT, &one_query.concat())?;
        for expected in [reply::META_CONTEXT, reply::ACK] {
            require(self.option_reply()?.0 == expected, ProtocolError::NoBlockStatus)?;
        }
        Ok(())
    }

    fn negotiate(&mut self, name: &str, purpose: Purpose) -> io::Result<()> {
        let stream = &mut self.stream;
        require(
            [array(stream)?, array(stream)?] == [*SERVER_MAGIC, *OPTION_MAGIC],
            ProtocolError::BadServerMagic,
        )?;
        read_u16(stream)?;
        stream.get_ref().write_all(&u32::from(FIXED_NEWSTYLE).to_be_bytes())?;
        if purpose == Purpose::Extents {
            self.ask_for_extents(name)?;
        }
        self.send_option(option::GO, &[counted(name.as_bytes()), vec![0; 2]].concat())?;
        loop {
            let (kind, body) = self.option_reply()?;
            match (kind, body.strip_prefix(&[0, 0])) {
                (reply::ACK, _) => return Ok(()),
                (reply::INFO, Some(mut size_and_flags)) => {
                    self.size = read_u64(&mut size_and_flags)?;
                    let flags = read_u16(&mut size_and_flags)?;
                    self.allows_many_connections = flags & export_flag::MULTI_CONN != 0;
                    self.is_read_only = flags & export_flag::READ_ONLY != 0;
                }
                _ if kind & reply::ERROR != 0 => {
                    return Err(io::Error::other(format!(
                        "the server does not offer \"{name:.300}\": {}",
                        String::from_utf8_lossy(&body)
                    )));
                }
                _ => {}
            }
        }
    }

    fn send(
        &self,
        command: u16,
        flags: u16,
        offset: u64,
        length: u32,
        payload: &[u8],
    ) -> io::Result<()> {
        let head = [
            &REQUEST_MAGIC.to_be_bytes()[..],
            &flags.to_be_bytes(),
            &command.to_be_bytes(),
            &[0; 8],
        ]
        .concat();
        self.stream
            .get_ref()
            .write_all(&[&head, &offset.to_be_bytes()[..], &length.to_be_bytes(), payload].concat())
    }

    /// An error reply comes back as an `io::Error` with that `raw_os_error`.
    pub fn request(
        &mut self,
        command: u16,
        flags: u16,
        offset: u64,
        length: u32,
        payload: &[u8],
    ) -> io::Result<()> {
        self.send(command, flags, offset, length, payload)?;
        require(read_u32(&mut self.stream)? == SIMPLE_REPLY_MAGIC, ProtocolError::BadReplyMagic)?;
        match (read_u32(&mut self.stream)?, read_u64(&mut self.stream)?) {
            (0, _) => Ok(()),
            (errno, _) => Err(io::Error::from_raw_os_error(errno as i32)),
        }
    }

    pub fn read(&mut self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.request(command::READ, 0, offset, out.len() as u32, &[])?;
        self.stream.read_exact(out)
    }

    /// The data and the zeroes of a range, or of its start. It needs [`Purpose::Extents`].
    pub(crate) fn extents(&mut self, offset: u64, length: u32) -> io::Result<Vec<Extent>> {
        self.send(command::BLOCK_STATUS, 0, offset, length, &[])?;
        let stream = &mut self.stream;
        require(read_u32(stream)? == STRUCTURED_REPLY_MAGIC, ProtocolError::BadReplyMagic)?;
        let (flags, kind) = (read_u16(stream)?, read_u16(stream)?);
        read_u64(stream)?;
        let body_length = read_u32(stream)?;
        let is_whole_answer = flags == LAST_CHUNK && kind == CHUNK_BLOCK_STATUS;
        require(is_whole_answer && body_length <= MAX_PAYLOAD, ProtocolError::NoBlockStatus)?;
        let mut body = vec![0; body_length as usize];
        stream.read_exact(&mut body)?;

        let mut descriptors = body.get(size_of::<u32>()..).unwrap_or_default();
        let mut extents = Vec::new();
        let mut left = length;
        while left > 0 && !descriptors.is_empty() {
            let length = read_u32(&mut descriptors)?.min(left);
            require(length > 0, ProtocolError::NoBlockStatus)?;
            let is_hole = read_u32(&mut descriptors)? & READS_AS_ZEROES != 0;
            extents.push(Extent { length, is_hole });
            left -= length;
        }
        require(!extents.is_empty(), ProtocolError::NoBlockStatus)?;
        Ok(extents)
    }
}
