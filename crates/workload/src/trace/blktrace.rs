//! Linux's block trace, as blktrace writes it and as blkparse prints it. Completed requests count.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read};
use std::time::Duration;

use model::Direction;

use super::problems::{ParseError, Warning};
use super::{Parser, Request, TraceError, device, seconds};

/// With the format's version, 7, in its last byte.
const MAGIC: u32 = 0x6561_7407;
/// Requests whose completion was lost would otherwise pile up.
const MAX_IN_FLIGHT: usize = 1 << 20;
// Foreign text: these begin the summary lines that blkparse prints before and after the events.
const SUMMARY: [&str; 10] = [
    "input file",
    "cpu",
    "total",
    "read",
    "pc read",
    "io unplugs",
    "throughput",
    "events",
    "skips",
    "allocation wait",
];

#[derive(Clone, Copy)]
enum Action {
    /// Queued, inserted or issued. Latency counts from the last of these.
    Start,
    Complete,
}

/// Matches completions with their starts.
#[derive(Default)]
struct InFlight {
    started: HashMap<(u64, u128), Duration>,
    has_completions: bool,
}

impl InFlight {
    fn record(&mut self, action: Action, request: Request) -> Option<Request> {
        let key = (request.device, request.offset);
        let time = request.time?;
        if let Action::Start = action {
            if self.started.len() >= MAX_IN_FLIGHT {
                self.started.clear();
            }
            self.started.insert(key, time);
            return None;
        }
        self.has_completions = true;
        let latency = self.started.remove(&key).and_then(|start| time.checked_sub(start));
        Some(Request { latency, ..request })
    }

    fn warning(&self) -> Option<Warning> {
        (!self.has_completions && !self.started.is_empty()).then_some(Warning::NoCompletions)
    }
}

/// blkparse's default output.
#[derive(Default)]
pub(super) struct BlkparseParser(InFlight);

impl Parser for BlkparseParser {
    fn line(&mut self, text: &str) -> Result<Option<Request>, ParseError> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let is_device = |word: &str| {
            let (major, minor) = word.split_once(',').unwrap_or_default();
            major.parse::<u32>().is_ok() && minor.parse::<u32>().is_ok()
        };
        let (name, time, action, kind, rest) = match words[..] {
            [name, _, _, time, _, action, kind, ref rest @ ..] if is_device(name) => {
                (name, time, action.to_ascii_uppercase(), kind.to_ascii_uppercase(), rest)
            }
            _ if SUMMARY.iter().any(|start| text.trim().to_lowercase().starts_with(start)) => {
                return Ok(None);
            }
            _ => return Err(ParseError::BlkparseColumns),
        };
        let time = seconds(time).ok_or_else(|| ParseError::BlkparseTime(time.to_owned()))?;
        let action = match &*action {
            "Q" | "I" | "D" => Action::Start,
            "C" => Action::Complete,
            _ => return Ok(None),
        };
        let direction = match kind.trim_start_matches('F').chars().next() {
            Some('R') => Direction::Read,
            Some('W') => Direction::Write,
            _ => return Ok(None),
        };
        // Every whole line ends with the process or the error in brackets.
        let extent = match *rest {
            _ if !text.trim_end().ends_with(']') => None,
            [sector, "+", sectors, _, ..] => {
                sector.parse::<u64>().ok().zip(sectors.parse::<u32>().ok())
            }
            // A flush or a SCSI command.
            [_] | [_, _] => return Ok(None),
            _ if rest.iter().take(2).any(|word| word.starts_with(['(', '['])) => return Ok(None),
            _ => None,
        };
        let (sector, sectors) = extent.ok_or(ParseError::BlkparseExtent)?;
        let request = Request {
            time: Some(time),
            direction,
            device: device(&[name]),
            offset: u128::from(sector) * 512,
            length: u64::from(sectors) * 512,
            latency: None,
        };
        Ok((sectors > 0).then(|| self.0.record(action, request)).flatten())
    }

    fn warning(&self) -> Option<Warning> {
        self.0.warning()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ByteOrder {
    Little,
    Big,
}

/// The byte order of a binary trace that starts with these bytes. `None` for any other file.
pub(super) fn byte_order(first: &[u8]) -> Option<ByteOrder> {
    let orders = [(MAGIC.to_le_bytes(), ByteOrder::Little), (MAGIC.to_be_bytes(), ByteOrder::Big)];
    orders.into_iter().find(|(magic, _)| first == magic).map(|(_, order)| order)
}

/// The kernel's `struct blk_io_trace`, each followed by a payload.
pub(super) struct Records<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    order: ByteOrder,
    number: u64,
    in_flight: InFlight,
}

impl<'a> Records<'a> {
    pub(super) fn new(source: Box<dyn Read + 'a>, order: ByteOrder) -> Self {
        Self { source: BufReader::new(source), order, number: 0, in_flight: InFlight::default() }
    }

    pub(super) fn warning(&self) -> Option<Warning> {
        self.in_flight.warning()
    }

    pub(super) fn next_request(&mut self) -> Result<Option<Request>, TraceError> {
        const WRITE: u64 = 1 << 17;
        /// A SCSI command, a note of the tracer's, or a discard.
        const NO_DATA: u64 = 1 << 25 | 1 << 26 | 1 << 29;
        while !self.source.fill_buf()?.is_empty() {
            let mut record = [0; 48];
            self.source.read_exact(&mut record)?;
            self.number += 1;
            let field = |at: usize, size: usize| {
                let bytes = record[at..at + size].iter();
                let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
                if self.order == ByteOrder::Big {
                    bytes.fold(0, append)
                } else {
                    bytes.rev().fold(0, append)
                }
            };
            if field(0, 4) != u64::from(MAGIC) {
                let cause = ParseError::BlktraceMagic.to_string();
                return Err(TraceError::Record { record: self.number, cause });
            }
            let length = field(24, 4);
            let flags = field(28, 4);
            let payload = field(46, 2);
            let request = Request {
                time: Some(Duration::from_nanos(field(8, 8))),
                direction: if flags & WRITE == 0 { Direction::Read } else { Direction::Write },
                device: device(&[&field(36, 4).to_string()]),
                offset: u128::from(field(16, 8)) * 512,
                length,
                latency: None,
            };
            if io::copy(&mut self.source.by_ref().take(payload), &mut io::sink())? < payload {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
            }
            let action = match flags & 0xff {
                _ if length == 0 || flags & NO_DATA != 0 => continue,
                1 | 7 | 12 => Action::Start,
                8 => Action::Complete,
                _ => continue,
            };
            if let Some(request) = self.in_flight.record(action, request) {
                return Ok(Some(request));
            }
        }
        Ok(None)
    }
}
