//! The generic netlink family "nbd", as linux/nbd-netlink.h defines it.

use std::collections::HashMap;
use std::fmt::Debug;
use std::io;
use std::os::fd::RawFd;

use netlink_packet_core::{
    DecodeError, Emitable, NLA_F_NESTED, NLM_F_ACK, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
    Nla, NlasIterator, ParseableParametrized, parse_u16, parse_u32,
};
use netlink_packet_generic::constants::CTRL_ATTR_FAMILY_ID;
use netlink_packet_generic::ctrl::nlas::GenlCtrlAttrs;
use netlink_packet_generic::ctrl::{GenlCtrl, GenlCtrlCmd};
use netlink_packet_generic::{GenlFamily, GenlHeader, GenlMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

const NBD_ATTR_INDEX: u16 = 1;

/// `NBD_CMD_*`
#[derive(Debug, Clone, Copy)]
pub(super) enum Command {
    Connect = 1,
    Reconfigure = 3,
}

/// `NBD_ATTR_*`, and the two kinds that nest inside `NBD_ATTR_SOCKETS`. Times are in seconds.
#[derive(Debug)]
pub(super) enum Attribute {
    Index(u32),
    SizeBytes(u64),
    BlockSizeBytes(u64),
    Timeout(u64),
    ServerFlags(u64),
    ClientFlags(u64),
    Sockets(Box<Attribute>),
    DeadConnectionTimeout(u64),
    BackendIdentifier(String),
    SocketItem(Box<Attribute>),
    SocketFd(RawFd),
}

impl Attribute {
    /// A list of one socket.
    pub(super) fn socket(descriptor: RawFd) -> Self {
        Self::Sockets(Self::SocketItem(Self::SocketFd(descriptor).into()).into())
    }

    fn value(&self) -> Vec<u8> {
        match self {
            Self::Index(index) => index.to_ne_bytes().into(),
            Self::SocketFd(descriptor) => descriptor.to_ne_bytes().into(),
            Self::SizeBytes(number)
            | Self::BlockSizeBytes(number)
            | Self::Timeout(number)
            | Self::ServerFlags(number)
            | Self::ClientFlags(number)
            | Self::DeadConnectionTimeout(number) => number.to_ne_bytes().into(),
            Self::BackendIdentifier(text) => [text.as_bytes(), &[0]].concat(),
            Self::Sockets(inner) | Self::SocketItem(inner) => {
                let mut bytes = vec![0; inner.buffer_len()];
                inner.emit(&mut bytes);
                bytes
            }
        }
    }
}

impl Nla for Attribute {
    fn kind(&self) -> u16 {
        match self {
            Self::Index(_) => NBD_ATTR_INDEX,
            Self::SizeBytes(_) => 2,
            Self::BlockSizeBytes(_) => 3,
            Self::Timeout(_) => 4,
            Self::ServerFlags(_) => 5,
            Self::ClientFlags(_) => 6,
            Self::Sockets(_) => 7 | NLA_F_NESTED,
            Self::DeadConnectionTimeout(_) => 8,
            Self::BackendIdentifier(_) => 10,
            Self::SocketItem(_) => 1 | NLA_F_NESTED,
            Self::SocketFd(_) => 1,
        }
    }

    fn value_len(&self) -> usize {
        self.value().len()
    }

    fn emit_value(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.value());
    }
}

#[derive(Debug)]
struct NbdRequest {
    command: Command,
    attributes: Vec<Attribute>,
}

impl GenlFamily for NbdRequest {
    fn family_name() -> &'static str {
        "nbd"
    }

    fn command(&self) -> u8 {
        self.command as u8
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for NbdRequest {
    fn buffer_len(&self) -> usize {
        self.attributes.as_slice().buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.attributes.as_slice().emit(buffer);
    }
}

/// The values of a reply's attributes, by kind. `GenlCtrl`'s own parser would fail on a kind that a later kernel adds.
#[derive(Debug, Default)]
struct Reply(HashMap<u16, Vec<u8>>);

impl Reply {
    fn get<T>(&self, kind: u16, parse: fn(&[u8]) -> Result<T, DecodeError>) -> Option<T> {
        parse(self.0.get(&kind)?).ok()
    }
}

impl ParseableParametrized<[u8], GenlHeader> for Reply {
    fn parse_with_param(attributes: &[u8], _: GenlHeader) -> Result<Self, DecodeError> {
        let mut values = HashMap::new();
        for attribute in NlasIterator::new(attributes) {
            let attribute = attribute?;
            values.insert(attribute.kind(), attribute.value().to_vec());
        }
        Ok(Self(values))
    }
}

/// Returns the index of the device, if the driver's reply names one.
pub(super) fn send(command: Command, attributes: Vec<Attribute>) -> io::Result<Option<u32>> {
    let Ok(family) = family_id(NbdRequest::family_name()) else {
        return Err(io::Error::other("the kernel has no NBD driver loaded; run `modprobe nbd`"));
    };
    let mut request = GenlMessage::from_payload(NbdRequest { command, attributes });
    request.set_resolved_family_id(family);
    Ok(exchange(request)?.get(NBD_ATTR_INDEX, parse_u32))
}

/// The kernel numbers a family when its module is loaded.
fn family_id(name: &str) -> io::Result<u16> {
    let nlas = vec![GenlCtrlAttrs::FamilyName(name.to_owned())];
    let request = GenlMessage::from_payload(GenlCtrl { cmd: GenlCtrlCmd::GetFamily, nlas });
    let id = exchange(request)?.get(CTRL_ATTR_FAMILY_ID, parse_u16);
    id.ok_or(io::ErrorKind::InvalidData.into())
}

fn serialize(request: GenlMessage<impl GenlFamily + Emitable + Debug>) -> Vec<u8> {
    let mut message = NetlinkMessage::from(request);
    message.header.flags = NLM_F_REQUEST | NLM_F_ACK;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

/// Sends a request and waits for its acknowledgement. Returns the reply that came before that, or an empty one.
fn exchange(request: GenlMessage<impl GenlFamily + Emitable + Debug>) -> io::Result<Reply> {
    let socket = Socket::new(NETLINK_GENERIC)?;
    socket.send(&serialize(request), 0)?;
    let mut reply = Reply::default();
    loop {
        let (bytes, _) = socket.recv_from_full()?;
        let message = NetlinkMessage::<GenlMessage<Reply>>::deserialize(&bytes)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        match message.payload {
            NetlinkPayload::InnerMessage(message) => reply = message.payload,
            // An acknowledgement is an error message without a code.
            NetlinkPayload::Error(error) if error.code.is_none() => return Ok(reply),
            NetlinkPayload::Error(error) => return Err(error.to_io()),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_understands_a_question_and_its_refusal_is_an_error() {
        const GENL_ID_CTRL: u16 = 16;
        assert_eq!(family_id("nlctrl").unwrap(), GENL_ID_CTRL);
        let refusal = family_id("a name past the limit of sixteen bytes").unwrap_err();
        assert!(refusal.raw_os_error().is_some());
    }

    #[test]
    #[cfg(target_endian = "little")]
    fn requests_and_replies_have_the_layout_of_the_kernels_header() {
        let attributes = vec![
            Attribute::Index(3),
            Attribute::BackendIdentifier("disk".to_owned()),
            Attribute::SizeBytes(0x1000),
            Attribute::BlockSizeBytes(0x200),
            Attribute::socket(9),
            Attribute::ServerFlags(0x105),
            Attribute::Timeout(0),
            Attribute::DeadConnectionTimeout(0x3c),
            Attribute::ClientFlags(2),
        ];
        let mut request =
            GenlMessage::from_payload(NbdRequest { command: Command::Reconfigure, attributes });
        request.set_resolved_family_id(0x20);
        let expected = [
            "80000000 2000 0500 00000000 00000000",
            "03 01 0000",
            "0800 0100 03000000",
            "0900 0a00 6469736b 00000000",
            "0c00 0200 0010000000000000",
            "0c00 0300 0002000000000000",
            "1000 0780 0c00 0180 0800 0100 09000000",
            "0c00 0500 0501000000000000",
            "0c00 0400 0000000000000000",
            "0c00 0800 3c00000000000000",
            "0c00 0600 0200000000000000",
        ];
        assert_eq!(hex::encode(serialize(request)), expected.concat().replace(' ', ""));

        let header = GenlHeader { cmd: Command::Connect as u8, version: 1 };
        let reply = Reply::parse_with_param(&[8, 0, 1, 0, 7, 0, 0, 0][..], header).unwrap();
        assert_eq!(reply.get(NBD_ATTR_INDEX, parse_u32), Some(7));
    }
}
