//! The binary encoding: one byte of version, then bincode. No other module knows that it is bincode.

use std::io::{self, Read, Write};

use bincode::config;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub trait Message: Serialize + DeserializeOwned {
    const VERSION: u8;
    /// In bytes, when encoded.
    const LARGEST: usize;
}

/// Bounds what a length inside a message can make the decoder allocate.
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
    Malformed(String),
}

pub fn encode<M: Message>(message: &M) -> Result<Vec<u8>, CodecError> {
    let mut bytes = vec![M::VERSION];
    bincode::serde::encode_into_std_write(message, &mut bytes, config::standard())
        .map_err(|error| CodecError::Malformed(error.to_string()))?;
    check_size::<M>(bytes.len())?;
    Ok(bytes)
}

pub fn decode<M: Message>(bytes: &[u8]) -> Result<M, CodecError> {
    check_size::<M>(bytes.len())?;
    let (&found, body) =
        bytes.split_first().ok_or_else(|| CodecError::Malformed("it is empty".to_owned()))?;
    if found != M::VERSION {
        return Err(CodecError::Version { found, spoken: M::VERSION });
    }
    match bincode::serde::borrow_decode_from_slice(
        body,
        config::standard().with_limit::<DECODE_LIMIT>(),
    ) {
        Ok((message, used)) if used == body.len() => Ok(message),
        Ok(_) => Err(CodecError::Malformed("bytes follow its end".to_owned())),
        Err(error) => Err(CodecError::Malformed(error.to_string())),
    }
}

/// With a CRC-32 at its end, for a way on which it may be damaged.
pub(crate) fn encode_checked(message: &impl Message) -> Result<Vec<u8>, CodecError> {
    let mut bytes = encode(message)?;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(bytes)
}

pub(crate) fn decode_checked<M: Message>(bytes: &[u8]) -> Result<M, CodecError> {
    match bytes.split_last_chunk() {
        Some((body, checksum)) if crc32fast::hash(body).to_le_bytes() == *checksum => decode(body),
        _ => Err(CodecError::Malformed("its checksum is wrong".to_owned())),
    }
}

/// On a stream, a message follows its length in four bytes.
pub fn send(stream: &mut impl Write, message: &impl Message) -> io::Result<()> {
    let bytes = encode(message).map_err(io::Error::other)?;
    stream.write_all(&(bytes.len() as u32).to_le_bytes())?;
    stream.write_all(&bytes)
}

pub fn receive<M: Message>(stream: &mut impl Read) -> io::Result<M> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length) as usize;
    check_size::<M>(length).map_err(io::Error::other)?;
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes)?;
    decode(&bytes).map_err(io::Error::other)
}

pub(crate) fn check_size<M: Message>(size: usize) -> Result<(), CodecError> {
    if size <= M::LARGEST { Ok(()) } else { Err(CodecError::TooLarge { size, limit: M::LARGEST }) }
}
