//! The encodings. No other module knows which they are.
//!
//! A message starts with one byte of version. A fixed one goes on in bincode, which numbers fields and variants by
//! position. An extensible one has a byte that names its encoding: JSON, in which a reader passes over the fields that
//! it does not know, or bincode for bulk.

use std::io::{self, Read, Write};

use bincode::config;
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub trait Message: Serialize + DeserializeOwned {
    const VERSION: u8;
    /// In bytes, when encoded.
    const MAX_SIZE: usize;
    /// Whether it can gain variants, and fields with `#[serde(default)]`, under the same version.
    const IS_EXTENSIBLE: bool = false;

    /// Whether this variant of an extensible message is fixed, for speed. Its position and its fields never change.
    fn is_bulk(&self) -> bool {
        false
    }
}

const BINCODE: u8 = b'B';
const JSON: u8 = b'J';
const DEFLATED_JSON: u8 = b'Z';
/// Longer JSON is mostly the same field names over and over.
const MAX_PLAIN_JSON: usize = 4096;

/// Bounds what a length inside a message, or inflating it, can make the decoder allocate.
const DECODE_LIMIT: usize = 64 << 20;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum CodecError {
    #[error("a message of {size} bytes is past the limit of {limit}")]
    TooLarge { size: usize, limit: usize },
    #[error(
        "the message has version {found} and this release speaks {spoken}; upgrade the older side"
    )]
    Version { found: u8, spoken: u8 },
    #[error("the message is malformed: {0}")]
    Malformed(Malformation),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Malformation {
    #[error("it is empty")]
    Empty,
    #[error("its encoding is not known")]
    UnknownEncoding,
    #[error("bytes follow its end")]
    TrailingBytes,
    #[error("its checksum is wrong")]
    WrongChecksum,
    /// In the words of bincode, serde_json or flate2.
    #[error("{0}")]
    Undecodable(String),
}

fn malformed(cause: impl std::error::Error) -> CodecError {
    CodecError::Malformed(Malformation::Undecodable(cause.to_string()))
}

pub fn encode<M: Message>(message: &M) -> Result<Vec<u8>, CodecError> {
    let mut bytes = vec![M::VERSION];
    if M::IS_EXTENSIBLE && !message.is_bulk() {
        append_json(message, &mut bytes)?;
    } else {
        bytes.extend(M::IS_EXTENSIBLE.then_some(BINCODE));
        bincode::serde::encode_into_std_write(message, &mut bytes, config::standard())
            .map_err(malformed)?;
    }
    check_size::<M>(bytes.len())?;
    Ok(bytes)
}

fn append_json(message: &impl Message, bytes: &mut Vec<u8>) -> Result<(), CodecError> {
    let json = serde_json::to_vec(message).map_err(malformed)?;
    if json.len() > DECODE_LIMIT {
        return Err(CodecError::TooLarge { size: json.len(), limit: DECODE_LIMIT });
    }
    if json.len() <= MAX_PLAIN_JSON {
        bytes.push(JSON);
        bytes.extend(json);
        return Ok(());
    }
    bytes.push(DEFLATED_JSON);
    let mut deflater = DeflateEncoder::new(bytes, Compression::fast());
    deflater.write_all(&json).map_err(malformed)?;
    deflater.try_finish().map_err(malformed)
}

pub fn decode<M: Message>(bytes: &[u8]) -> Result<M, CodecError> {
    check_size::<M>(bytes.len())?;
    let (&found, body) = bytes.split_first().ok_or(CodecError::Malformed(Malformation::Empty))?;
    if found != M::VERSION {
        return Err(CodecError::Version { found, spoken: M::VERSION });
    }
    match body {
        _ if !M::IS_EXTENSIBLE => from_bincode(body),
        [BINCODE, rest @ ..] => from_bincode(rest),
        [JSON, json @ ..] => serde_json::from_slice(json).map_err(malformed),
        [DEFLATED_JSON, rest @ ..] => serde_json::from_slice(&inflate(rest)?).map_err(malformed),
        _ => Err(CodecError::Malformed(Malformation::UnknownEncoding)),
    }
}

fn from_bincode<M: Message>(body: &[u8]) -> Result<M, CodecError> {
    let config = config::standard().with_limit::<DECODE_LIMIT>();
    match bincode::serde::borrow_decode_from_slice(body, config).map_err(malformed)? {
        (message, used) if used == body.len() => Ok(message),
        _ => Err(CodecError::Malformed(Malformation::TrailingBytes)),
    }
}

fn inflate(deflated: &[u8]) -> Result<Vec<u8>, CodecError> {
    let mut json = Vec::new();
    let mut inflater = DeflateDecoder::new(deflated).take(DECODE_LIMIT as u64 + 1);
    inflater.read_to_end(&mut json).map_err(malformed)?;
    if json.len() > DECODE_LIMIT {
        return Err(CodecError::TooLarge { size: json.len(), limit: DECODE_LIMIT });
    }
    Ok(json)
}

/// Appends a CRC-32, for a transport that may damage the message.
pub(crate) fn encode_checked(message: &impl Message) -> Result<Vec<u8>, CodecError> {
    let mut bytes = encode(message)?;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(bytes)
}

pub(crate) fn decode_checked<M: Message>(bytes: &[u8]) -> Result<M, CodecError> {
    match bytes.split_last_chunk() {
        Some((body, checksum)) if crc32fast::hash(body).to_le_bytes() == *checksum => decode(body),
        _ => Err(CodecError::Malformed(Malformation::WrongChecksum)),
    }
}

/// On a stream, a message follows its length in four bytes.
pub fn send(stream: &mut impl Write, message: &impl Message) -> io::Result<()> {
    let bytes = encode(message).map_err(io::Error::other)?;
    stream.write_all(&(bytes.len() as u32).to_le_bytes())?;
    stream.write_all(&bytes)
}

pub fn receive<M: Message>(stream: &mut impl Read) -> io::Result<M> {
    decode(&receive_bytes::<M>(stream)?).map_err(io::Error::other)
}

/// Reads one message without decoding it, for a reader that takes more than one version.
pub(crate) fn receive_bytes<M: Message>(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length) as usize;
    check_size::<M>(length).map_err(io::Error::other)?;
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn check_size<M: Message>(size: usize) -> Result<(), CodecError> {
    if size <= M::MAX_SIZE {
        Ok(())
    } else {
        Err(CodecError::TooLarge { size, limit: M::MAX_SIZE })
    }
}
