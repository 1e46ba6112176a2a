//! An NBD client with one request in flight.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use url::Url;

use super::{
    FIXED_NEWSTYLE, OPTION_MAGIC, ProtocolError, REQUEST_MAGIC, SERVER_MAGIC, SIMPLE_REPLY_MAGIC,
    array, command, counted, export_flag, option, read_counted, read_u16, read_u32, read_u64,
    reply, require,
};
use crate::link::dial_tcp;

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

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
        set_socket_timeout(&socket, Timeout::Recv, Some(REPLY_TIMEOUT))?;
        let mut client = Self {
            stream: BufReader::new(socket.into()),
            size: 0,
            allows_many_connections: false,
            is_read_only: false,
        };
        client.negotiate(&decoded(uri.path().strip_prefix('/').unwrap_or_default()))?;
        Ok(client)
    }

    /// Sets how long to wait for each reply.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        Ok(set_socket_timeout(self.stream.get_ref(), Timeout::Recv, Some(timeout))?)
    }

    fn negotiate(&mut self, name: &str) -> io::Result<()> {
        let stream = &mut self.stream;
        require(
            [array(stream)?, array(stream)?] == [*SERVER_MAGIC, *OPTION_MAGIC],
            ProtocolError::BadServerMagic,
        )?;
        read_u16(stream)?;
        let choice = counted(&[counted(name.as_bytes()), vec![0; 2]].concat());
        stream.get_ref().write_all(
            &[
                &u32::from(FIXED_NEWSTYLE).to_be_bytes()[..],
                OPTION_MAGIC,
                &option::GO.to_be_bytes(),
                &choice,
            ]
            .concat(),
        )?;
        loop {
            array::<12>(stream)?;
            let kind = read_u32(stream)?;
            let body = read_counted(stream)?;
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
                        "the server does not offer \"{name}\": {}",
                        String::from_utf8_lossy(&body)
                    )));
                }
                _ => {}
            }
        }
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
        let head = [
            &REQUEST_MAGIC.to_be_bytes()[..],
            &flags.to_be_bytes(),
            &command.to_be_bytes(),
            &[0; 8],
        ]
        .concat();
        self.stream.get_ref().write_all(
            &[&head, &offset.to_be_bytes()[..], &length.to_be_bytes(), payload].concat(),
        )?;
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
}
