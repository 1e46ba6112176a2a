//! Option haggling, up to the choice of an export.

use std::io::{self, Read, Write};

use model::BLOCK_SIZE;

use super::export::{ExportList, NbdExport};
use super::{
    ALLOCATION, ALLOCATION_CONTEXT, FIXED_NEWSTYLE, MAX_PAYLOAD, NO_ZEROES, OPTION_MAGIC,
    OPTION_REPLY_MAGIC, ProtocolError, SERVER_MAGIC, array, counted, export_flag, option,
    read_counted, read_u16, read_u32, reply, require,
};

const MAX_OPTIONS: usize = 4096;
const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

/// The outcome of a handshake.
pub(crate) struct Negotiated {
    pub(super) export: Box<dyn NbdExport>,
    pub(super) structured: bool,
    pub(super) block_status: bool,
}

impl Negotiated {
    /// For the kernel's client, which skips the handshake and knows only simple replies.
    pub(crate) fn plain(export: Box<dyn NbdExport>) -> Self {
        Self { export, structured: false, block_status: false }
    }

    pub(crate) fn flags(&self) -> u16 {
        flags(&*self.export)
    }
}

/// `None` if the client leaves without choosing.
pub(crate) fn negotiate(
    stream: &mut (impl Read + Write),
    exports: &impl ExportList,
) -> io::Result<Option<Negotiated>> {
    stream.write_all(
        &[&SERVER_MAGIC[..], OPTION_MAGIC, &(FIXED_NEWSTYLE | NO_ZEROES).to_be_bytes()].concat(),
    )?;
    let client_flags = read_u32(stream)?;
    require(
        client_flags & !u32::from(FIXED_NEWSTYLE | NO_ZEROES) == 0,
        ProtocolError::UnknownClientFlags,
    )?;
    let mut structured = false;
    let mut block_status = false;
    for _ in 0..MAX_OPTIONS {
        require(array(stream)? == *OPTION_MAGIC, ProtocolError::BadOptionMagic)?;
        let option = read_u32(stream)?;
        let body = read_counted(stream)?;
        let mut answer = |kind: u32, body: &[u8]| {
            stream.write_all(
                &[
                    &OPTION_REPLY_MAGIC.to_be_bytes()[..],
                    &option.to_be_bytes(),
                    &kind.to_be_bytes(),
                    &counted(body),
                ]
                .concat(),
            )
        };
        match option {
            option::EXPORT_NAME => {
                let export =
                    exports.open(&String::from_utf8_lossy(&body)).map_err(io::Error::other)?;
                let padding = if client_flags & u32::from(NO_ZEROES) == 0 { 124 } else { 0 };
                stream.write_all(&[size_and_flags(&*export), vec![0; padding]].concat())?;
                return Ok(Some(Negotiated { export, structured, block_status }));
            }
            option::ABORT => {
                answer(reply::ACK, &[]).ok();
                return Ok(None);
            }
            option::LIST if body.is_empty() => {
                exports
                    .names()
                    .iter()
                    .try_for_each(|name| answer(reply::SERVER, &counted(name.as_bytes())))?;
                answer(reply::ACK, &[])?;
            }
            option::STRUCTURED_REPLY if body.is_empty() => {
                structured = true;
                answer(reply::ACK, &[])?;
            }
            option::INFO | option::GO if let Ok(name) = chosen_name(&body) => {
                match exports.open(&name) {
                    Ok(export) => {
                        let sizes = [1, BLOCK_SIZE as u32, MAX_PAYLOAD].map(u32::to_be_bytes);
                        answer(
                            reply::INFO,
                            &[&INFO_EXPORT.to_be_bytes()[..], &size_and_flags(&*export)].concat(),
                        )?;
                        answer(
                            reply::INFO,
                            &[&INFO_BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()].concat(),
                        )?;
                        answer(reply::ACK, &[])?;
                        if option == option::GO {
                            return Ok(Some(Negotiated { export, structured, block_status }));
                        }
                    }
                    Err(reason) => answer(reply::UNKNOWN, reason.to_string().as_bytes())?,
                }
            }
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT
                if structured && let Ok(queries) = queries(&body) =>
            {
                let is_listing = option == option::LIST_META_CONTEXT;
                let asks_for_all = is_listing
                    && (queries.is_empty() || queries.iter().any(|query| query == b"base:"));
                let matches = asks_for_all || queries.iter().any(|query| query == ALLOCATION);
                if matches {
                    let id = if is_listing { 0 } else { ALLOCATION_CONTEXT };
                    answer(reply::META_CONTEXT, &[&id.to_be_bytes(), ALLOCATION].concat())?;
                }
                if !is_listing {
                    block_status = matches;
                }
                answer(reply::ACK, &[])?;
            }
            option::LIST | option::INFO..=option::SET_META_CONTEXT => answer(reply::INVALID, &[])?,
            _ => answer(reply::UNSUPPORTED, &[])?,
        }
    }
    Err(io::Error::other("the client sent too many options"))
}

/// MULTI_CONN is safe: all connections to an export share one state, so a flush on any covers them all.
fn flags(export: &dyn NbdExport) -> u16 {
    let writing = if export.is_read_only() {
        export_flag::READ_ONLY
    } else {
        export_flag::FUA | export_flag::TRIM | export_flag::WRITE_ZEROES
    };
    export_flag::HAS_FLAGS | export_flag::FLUSH | export_flag::MULTI_CONN | writing
}

fn size_and_flags(export: &dyn NbdExport) -> Vec<u8> {
    [&export.size().to_be_bytes()[..], &flags(export).to_be_bytes()].concat()
}

fn chosen_name(mut body: &[u8]) -> io::Result<String> {
    let name = read_counted(&mut body)?;
    require(2 * usize::from(read_u16(&mut body)?) == body.len(), ProtocolError::BadOptionLength)?;
    String::from_utf8(name).map_err(io::Error::other)
}

fn queries(mut body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    read_counted(&mut body)?;
    (0..read_u32(&mut body)?).map(|_| read_counted(&mut body)).collect()
}
