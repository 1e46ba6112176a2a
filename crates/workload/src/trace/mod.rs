//! Reads the block traces that people have, as a stream of completed requests.

mod blktrace;
mod csv;
mod lines;
mod plain_text;
mod problems;

use std::collections::VecDeque;
use std::io::{self, BufReader, Cursor, ErrorKind, Read};
use std::time::Duration;

use flate2::bufread::MultiGzDecoder;
use model::Direction;

use self::blktrace::{BlkparseParser, Records};
use self::csv::CsvParser;
use self::lines::{Line, Lines};
use self::problems::{ParseError, Warning};

/// So many lines decide the format, so that one bad line at the start is named like any other.
const DETECTION_LINES: usize = 32;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// Linux's largest request.
const MAX_REQUEST_BYTES: u64 = 1 << 32;

model::keywords! {
    pub enum Format as "trace format" {
        Kindred = "kindred",
        Blkparse = "blkparse",
        Blktrace = "blktrace",
        Msr = "msr",
        Systor = "systor",
        CloudPhysics = "cloudphysics",
        Fiu = "fiu",
        Blocks = "blocks",
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Request {
    pub time: Option<Duration>,
    pub direction: Direction,
    /// Tells the trace's devices apart, and means nothing else.
    pub device: u64,
    /// In bytes. A block number may take all of 64 bits.
    pub offset: u128,
    pub length: u64,
    pub latency: Option<Duration>,
}

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    #[error("the trace is empty")]
    Empty,
    #[error(
        "line {0} is in no format that Kindred reads: blkparse, blktrace, MSR Cambridge, SYSTOR, CloudPhysics, FIU, block numbers or its own"
    )]
    Unknown(u64),
    #[error("an exact curve is limited to {0} distinct blocks; --sampled has no limit")]
    TooManyBlocks(usize),
    #[error("line {line}: {cause}")]
    Line { line: u64, cause: String },
    #[error("record {record}: {cause}")]
    Record { record: u64, cause: String },
}

/// One text format. It may remember earlier lines.
trait Parser {
    /// `None` for a line that completes no request.
    fn line(&mut self, text: &str) -> Result<Option<Request>, ParseError>;

    /// The request that it still holds back when the trace ends.
    fn finish(&mut self) -> Option<Request> {
        None
    }

    fn warning(&self) -> Option<Warning> {
        None
    }
}

fn parser(format: Format) -> Option<Box<dyn Parser>> {
    Some(match format {
        Format::Kindred => Box::<plain_text::Native>::default(),
        Format::Blkparse => Box::<BlkparseParser>::default(),
        Format::Blktrace => return None,
        Format::Msr => Box::new(CsvParser::new(&csv::MSR)),
        Format::Systor => Box::new(CsvParser::new(&csv::SYSTOR)),
        Format::CloudPhysics => Box::new(CsvParser::new(&csv::CLOUD_PHYSICS)),
        Format::Fiu => Box::new(plain_text::Fiu),
        Format::Blocks => Box::new(plain_text::BlockNumbers),
    })
}

enum Body<'a> {
    Text { ahead: VecDeque<Line>, lines: Lines<'a>, parser: Box<dyn Parser> },
    Binary(Records<'a>),
}

/// An iterator that ends at its first error.
pub struct Trace<'a> {
    format: Format,
    body: Body<'a>,
    cut_off: Option<Warning>,
    has_ended: bool,
}

/// The first bytes, and the whole stream again.
fn peek<'a>(mut source: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut first = Vec::new();
    source.by_ref().take(4).read_to_end(&mut first)?;
    Ok((first.clone(), Box::new(Cursor::new(first).chain(source))))
}

impl<'a> Trace<'a> {
    /// Recognises the format, through gzip if need be.
    pub fn open(source: impl Read + 'a) -> Result<Self, TraceError> {
        let (mut first, mut source) = peek(source)?;
        if first.starts_with(&GZIP_MAGIC) {
            (first, source) = peek(MultiGzDecoder::new(BufReader::new(source)))?;
        }
        let (format, body) = match blktrace::byte_order(&first) {
            Some(order) => (Format::Blktrace, Body::Binary(Records::new(source, order))),
            None => recognise(Lines::new(&first, source))?,
        };
        Ok(Self { format, body, cut_off: None, has_ended: false })
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// Complete once the iterator has ended.
    pub fn warnings(&self) -> Vec<String> {
        let of_format = match &self.body {
            Body::Text { parser, .. } => parser.warning(),
            Body::Binary(records) => records.warning(),
        };
        self.cut_off.into_iter().chain(of_format).map(|warning| warning.to_string()).collect()
    }

    fn advance(&mut self) -> Result<Option<Request>, TraceError> {
        let (ahead, lines, parser) = match &mut self.body {
            Body::Text { ahead, lines, parser } => (ahead, lines, parser),
            Body::Binary(records) => {
                return match records.next_request() {
                    Err(TraceError::Unreadable(error))
                        if error.kind() == ErrorKind::UnexpectedEof =>
                    {
                        self.cut_off = Some(Warning::RecordCutOff);
                        Ok(None)
                    }
                    other => other,
                };
            }
        };
        while let Some(line) =
            ahead.pop_front().map_or_else(|| lines.next(), |line| Ok(Some(line)))?
        {
            match parser.line(&line.text).and_then(within_limits) {
                Ok(None) => {}
                Ok(request) => return Ok(request),
                Err(_) if !line.is_whole => {
                    self.cut_off = Some(Warning::LineCutOff(line.number));
                }
                Err(error) => {
                    return Err(TraceError::Line { line: line.number, cause: error.to_string() });
                }
            }
        }
        if lines.ended_early() {
            self.cut_off.get_or_insert(Warning::GzipCutOff);
        }
        Ok(parser.finish())
    }
}

fn within_limits(request: Option<Request>) -> Result<Option<Request>, ParseError> {
    match request {
        Some(Request { length, .. }) if length > MAX_REQUEST_BYTES => {
            Err(ParseError::RequestTooLarge(length))
        }
        _ => Ok(request),
    }
}

/// Detects the format: the one that parses most of the first lines.
fn recognise(mut lines: Lines) -> Result<(Format, Body), TraceError> {
    let mut ahead = VecDeque::new();
    while ahead.len() < DETECTION_LINES
        && let Some(line) = lines.next()?
    {
        ahead.push_back(line);
    }
    let first = ahead.front().ok_or(TraceError::Empty)?;
    let is_native = first.text.starts_with(plain_text::NATIVE_PREFIX);
    let score = |format: Format| {
        let mut parser = parser(format)?;
        let taken: Vec<_> = ahead.iter().filter_map(|line| parser.line(&line.text).ok()).collect();
        let score = (taken.iter().flatten().count() + parser.finish().iter().count(), taken.len());
        // A table's header settles it, whatever is wrong with its rows.
        let has_header = matches!(format, Msr | Systor | CloudPhysics)
            && !is_comment(&first.text)
            && self::parser(format)?.line(&first.text).is_ok();
        let is_plausible = score.0 > 0 || 2 * score.1 > ahead.len() || has_header;
        (if is_native { format == Format::Kindred } else { is_plausible })
            .then_some((score, format))
    };
    use Format::{Blkparse, Blocks, CloudPhysics, Fiu, Kindred, Msr, Systor};
    let scores = [Kindred, Blkparse, Msr, Systor, CloudPhysics, Fiu, Blocks].map(score);
    let best = scores.into_iter().flatten().max().map(|(_, format)| format);
    let (format, parser) =
        best.zip(best.and_then(parser)).ok_or(TraceError::Unknown(first.number))?;
    Ok((format, Body::Text { ahead, lines, parser }))
}

impl Iterator for Trace<'_> {
    type Item = Result<Request, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        let item = if self.has_ended { None } else { self.advance().transpose() };
        self.has_ended = !matches!(item, Some(Ok(_)));
        item
    }
}

/// A spreadsheet's error value, such as `#DIV/0!`, is no comment.
fn is_comment(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|rest| !rest.starts_with(char::is_uppercase))
}

/// A number that stands for a device's name.
fn device(name: &[&str]) -> u64 {
    let mut hasher = crc32fast::Hasher::new();
    for part in name.iter() {
        hasher.update(part.to_ascii_lowercase().as_bytes());
    }
    hasher.finalize().into()
}

/// Exact, where a float would round a time since 1970 to a quarter of a microsecond.
fn seconds(text: &str) -> Option<Duration> {
    if text.contains(['e', 'E']) {
        return Duration::try_from_secs_f64(text.parse().ok()?).ok().filter(is_plausible_time);
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    let is_digits = fraction.bytes().all(|byte| byte.is_ascii_digit());
    let nanoseconds = is_digits.then(|| format!("{fraction:0<9.9}").parse().ok())??;
    Some(Duration::new(whole.parse().ok()?, nanoseconds)).filter(is_plausible_time)
}

/// Keeps sums of times far from overflowing.
fn is_plausible_time(time: &Duration) -> bool {
    time.as_secs() < 1 << 56
}
