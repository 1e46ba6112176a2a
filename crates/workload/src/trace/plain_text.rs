//! The formats with white space between their columns: Kindred's own, FIU's, and plain block numbers.

use model::{BLOCK_SIZE, Direction};

use super::problems::ParseError;
use super::{Parser, Request, device, is_comment};
use crate::{Event, fiu, native};

/// The signature, without its version.
pub(super) const NATIVE_PREFIX: &str = "# kindred-trace ";
/// The longest request that the recorder walks.
const MAX_MERGED: u64 = 64 << 20;

impl From<Event> for Request {
    fn from(event: Event) -> Self {
        Self {
            time: Some(event.time),
            direction: event.direction,
            device: device(&[&event.disk]),
            offset: u128::from(event.sector) * 512,
            length: event.length.into(),
            latency: None,
        }
    }
}

/// Joins the pieces of a request again. They follow each other, and have the same time.
#[derive(Default)]
pub(super) struct Native(Option<Request>);

impl Parser for Native {
    fn line(&mut self, text: &str) -> Result<Option<Request>, ParseError> {
        if text.starts_with(NATIVE_PREFIX) && text.trim_end() != native::SIGNATURE {
            return Err(ParseError::NewerVersion);
        }
        let event = native::parse_line(text)?;
        let Some(piece) = event.map(Request::from) else { return Ok(None) };
        let key = |request: &Request| (request.time, request.direction, request.device);
        match &mut self.0 {
            Some(held)
                if key(held) == key(&piece)
                    && held.offset + u128::from(held.length) == piece.offset
                    && held.length + piece.length <= MAX_MERGED =>
            {
                held.length += piece.length;
                Ok(None)
            }
            held => Ok(held.replace(piece)),
        }
    }

    fn finish(&mut self) -> Option<Request> {
        self.0.take()
    }
}

pub(super) struct Fiu;

impl Parser for Fiu {
    fn line(&mut self, text: &str) -> Result<Option<Request>, ParseError> {
        let event = fiu::parse_line(text)?;
        Ok(event.map(Request::from))
    }
}

/// Each is taken as a read of one block of 4 KiB.
pub(super) struct BlockNumbers;

impl Parser for BlockNumbers {
    fn line(&mut self, text: &str) -> Result<Option<Request>, ParseError> {
        let word = text.trim().trim_matches('"');
        if is_comment(word) {
            return Ok(None);
        }
        let block: u64 = word.parse().map_err(|_| ParseError::BlockNumber(word.to_owned()))?;
        Ok(Some(Request {
            time: None,
            direction: Direction::Read,
            device: 0,
            offset: u128::from(block) * BLOCK_SIZE as u128,
            length: BLOCK_SIZE as u64,
            latency: None,
        }))
    }
}
