//! The lines of a text of any length, however it was saved.

use std::io::{BufRead, BufReader, ErrorKind, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::TraceError;
use super::problems::ParseError;

/// FIU's longest lines have a hash for each sector of a request.
const MAX_LINE_BYTES: usize = 1 << 20;

pub(super) struct Line {
    pub(super) number: u64,
    pub(super) text: String,
    /// Whether a line end follows it.
    pub(super) is_whole: bool,
}

pub(super) struct Lines<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    number: u64,
    follows_return: bool,
    ended_early: bool,
}

impl<'a> Lines<'a> {
    pub(super) fn new(first_bytes: &[u8], source: Box<dyn Read + 'a>) -> Self {
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(model::text::unmarked_utf16(first_bytes))
            .utf8_passthru(true)
            .build(source);
        let source = BufReader::with_capacity(64 << 10, Box::new(decoded) as Box<dyn Read>);
        Self { source, number: 0, follows_return: false, ended_early: false }
    }

    /// Whether a compressed stream stopped short of its end.
    pub(super) fn ended_early(&self) -> bool {
        self.ended_early
    }

    /// Passes over blank lines, and a spreadsheet's empty rows.
    pub(super) fn next(&mut self) -> Result<Option<Line>, TraceError> {
        loop {
            let (bytes, is_whole) = self.raw_line()?;
            // The numbers are ASCII. A process's name may be anything.
            let text = String::from_utf8_lossy(&bytes);
            let text = text.trim_start_matches('\u{feff}');
            if text.contains(|c: char| !c.is_whitespace() && !",;\"\u{1a}".contains(c)) {
                return Ok(Some(Line { number: self.number, text: text.to_owned(), is_whole }));
            }
            if !is_whole {
                return Ok(None);
            }
        }
    }

    fn raw_line(&mut self) -> Result<(Vec<u8>, bool), TraceError> {
        let mut line = Vec::new();
        self.number += 1;
        while line.len() <= MAX_LINE_BYTES {
            let buffer = match self.source.fill_buf() {
                _ if self.ended_early => &[],
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    self.ended_early = true;
                    &[]
                }
                other => other?,
            };
            if buffer.is_empty() {
                return Ok((line, false));
            }
            if std::mem::take(&mut self.follows_return) && buffer[0] == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| b"\r\n".contains(byte));
            let length = end.unwrap_or(buffer.len());
            line.extend(&buffer[..length]);
            self.follows_return = buffer.get(length) == Some(&b'\r');
            self.source.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok((line, true));
            }
        }
        let cause = ParseError::LineTooLong.to_string();
        Err(TraceError::Line { line: self.number, cause })
    }
}
