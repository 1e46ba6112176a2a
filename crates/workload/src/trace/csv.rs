//! The formats that are CSV: MSR Cambridge, SYSTOR '17 and CloudPhysics.

use std::time::Duration;

use model::Direction;

use super::problems::ParseError;
use super::{Parser, Request, device, is_comment, seconds};

pub(super) struct CsvFormat {
    /// As published. A header may give them in another order.
    columns: &'static [&'static str],
    read: fn(&Row) -> Result<Option<Request>, ParseError>,
}

pub(super) const MSR: CsvFormat = CsvFormat {
    columns: &["Timestamp", "Hostname", "DiskNumber", "Type", "Offset", "Size", "ResponseTime"],
    read: |row| {
        let ticks = |text: &str| Some(Duration::from_nanos_u128(u128::from(whole(text)?) * 100));
        Ok(Some(Request {
            time: Some(row.get(0, ticks)?),
            device: device(&[row.cells[1], row.cells[2]]),
            direction: row.get(3, direction)?,
            offset: row.number(4)?.into(),
            length: row.number(5)?,
            latency: Some(row.get(6, ticks)?),
        }))
    },
};

pub(super) const SYSTOR: CsvFormat = CsvFormat {
    columns: &["Timestamp", "Response", "IOType", "LUN", "Offset", "Size"],
    read: |row| {
        // The published traces leave these two empty where the capture missed them.
        let [has_latency, has_type] = [1, 2].map(|column| !row.cells[column].is_empty());
        let request = Request {
            time: Some(row.get(0, seconds)?),
            latency: has_latency.then(|| row.get(1, seconds)).transpose()?,
            direction: if has_type { row.get(2, direction)? } else { Direction::Read },
            device: row.number(3)?,
            offset: row.number(4)?.into(),
            length: row.number(5)?,
        };
        Ok(has_type.then_some(request))
    },
};

pub(super) const CLOUD_PHYSICS: CsvFormat = CsvFormat {
    columns: &["version", "time", "op", "size", "lbn"],
    read: |row| {
        row.number(0)?;
        let opcode = row.get(2, |text| u8::from_str_radix(text, 16).ok())?;
        let time = row.get(1, seconds)?;
        let length = row.number(3)?;
        let sector = row.number(4)?;
        // SCSI's READ and WRITE in their four lengths. Other commands move no data of the disk's.
        let direction = match opcode {
            0x08 | 0x28 | 0x88 | 0xa8 => Direction::Read,
            0x0a | 0x2a | 0x8a | 0xaa => Direction::Write,
            _ => return Ok(None),
        };
        let offset = u128::from(sector) * 512;
        Ok(Some(Request { time: Some(time), direction, device: 0, offset, length, latency: None }))
    },
};

fn whole(text: &str) -> Option<u64> {
    text.strip_suffix(".0").unwrap_or(text).parse().ok()
}

fn direction(text: &str) -> Option<Direction> {
    match &*text.to_ascii_lowercase() {
        "r" | "read" => Some(Direction::Read),
        "w" | "write" => Some(Direction::Write),
        _ => None,
    }
}

/// In the order of the format's columns.
struct Row<'a> {
    columns: &'static [&'static str],
    cells: Vec<&'a str>,
}

impl Row<'_> {
    fn get<T>(&self, column: usize, parse: impl Fn(&str) -> Option<T>) -> Result<T, ParseError> {
        let name = self.columns[column];
        let cell = self.cells[column];
        parse(cell).ok_or_else(|| ParseError::CsvCell { cell: cell.to_owned(), column: name })
    }

    fn number(&self, column: usize) -> Result<u64, ParseError> {
        self.get(column, whole)
    }
}

pub(super) struct CsvParser {
    format: &'static CsvFormat,
    /// Where each column stands, and how many cells a row has.
    positions: Vec<usize>,
    width: usize,
}

impl CsvParser {
    pub(super) fn new(format: &'static CsvFormat) -> Self {
        Self { format, positions: (0..format.columns.len()).collect(), width: format.columns.len() }
    }
}

impl Parser for CsvParser {
    fn line(&mut self, text: &str) -> Result<Option<Request>, ParseError> {
        if is_comment(text) || text.starts_with("sep=") {
            return Ok(None);
        }
        let separator = [';', '\t'].into_iter().find(|&c| text.contains(c)).unwrap_or(',');
        let mut cells: Vec<&str> =
            text.split(separator).map(|cell| cell.trim().trim_matches('"').trim()).collect();
        while cells.last() == Some(&"") {
            cells.pop();
        }
        let columns = self.format.columns;
        let place = |name: &&str| cells.iter().position(|cell| cell.eq_ignore_ascii_case(name));
        if let Some(positions) = columns.iter().map(place).collect() {
            self.positions = positions;
            self.width = cells.len();
            return Ok(None);
        }
        let picked: Option<Vec<&str>> =
            self.positions.iter().map(|&place| cells.get(place).copied()).collect();
        let cells = picked.filter(|_| cells.len() <= self.width).ok_or(ParseError::CsvColumns {
            expected: self.width,
            columns,
            found: cells.len(),
        })?;
        (self.format.read)(&Row { columns, cells })
    }
}
