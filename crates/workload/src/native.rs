//! Kindred's own trace format: one event a line, with tabs between the columns.

use std::io::{self, Write};
use std::str::FromStr;
use std::time::Duration;

use model::Direction;

use crate::{Event, FilePosition};

/// The first line of every trace. It carries the format's version.
pub const SIGNATURE: &str = "# kindred-trace 1";
const COLUMNS: [&str; 8] =
    ["time_ns", "direction", "disk", "sector", "length", "file", "offset", "sha1"];
const ABSENT: &str = "-";

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum LineError {
    #[error("expected {expected} columns with tabs between them, found {0}", expected = COLUMNS.len())]
    Columns(usize),
    #[error("the {0} column is not valid")]
    Value(&'static str),
}

pub fn write_header(out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{SIGNATURE}\n# {}", COLUMNS.join("\t"))
}

pub fn write_event(out: &mut impl Write, event: &Event) -> io::Result<()> {
    let direction = if event.direction == Direction::Read { 'R' } else { 'W' };
    write!(
        out,
        "{}\t{direction}\t{}\t{}\t{}\t",
        event.time.as_nanos(),
        event.disk,
        event.sector,
        event.length
    )?;
    match &event.file {
        Some(file) => write!(out, "{}\t{}", escape(&file.path), file.offset)?,
        None => write!(out, "{ABSENT}\t{ABSENT}")?,
    }
    writeln!(out, "\t{}", event.fingerprint)
}

/// `None` for a comment or a blank line.
pub fn parse_line(line: &str) -> Result<Option<Event>, LineError> {
    fn value<T: FromStr>(columns: &[&str], index: usize) -> Result<T, LineError> {
        columns[index].trim().parse().map_err(|_| LineError::Value(COLUMNS[index]))
    }
    if line.trim().is_empty() || line.starts_with('#') {
        return Ok(None);
    }
    let columns: Vec<&str> = line.split('\t').collect();
    if columns.len() != COLUMNS.len() {
        return Err(LineError::Columns(columns.len()));
    }
    let direction = match columns[1].trim() {
        "R" | "r" => Direction::Read,
        "W" | "w" => Direction::Write,
        _ => return Err(LineError::Value(COLUMNS[1])),
    };
    let file = match columns[6].trim() {
        ABSENT => None,
        _ => Some(FilePosition {
            path: unescape(columns[5]).ok_or(LineError::Value(COLUMNS[5]))?,
            offset: value(&columns, 6)?,
        }),
    };
    Ok(Some(Event {
        time: Duration::from_nanos(value(&columns, 0)?),
        direction,
        disk: value(&columns, 2)?,
        sector: value(&columns, 3)?,
        length: value(&columns, 4)?,
        file,
        fingerprint: value(&columns, 7)?,
    }))
}

/// Backslashes, control characters and bytes that are not UTF-8 become `\xNN`.
fn escape(path: &[u8]) -> String {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
    let mut text = String::with_capacity(path.len());
    for chunk in path.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '\\' {
                text += &hex(c.to_string().as_bytes());
            } else {
                text.push(c);
            }
        }
        text += &hex(chunk.invalid());
    }
    text
}

fn unescape(text: &str) -> Option<Vec<u8>> {
    let mut pieces = text.split("\\x");
    let mut path = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        path.push(u8::from_str_radix(digits, 16).ok()?);
        path.extend(rest.as_bytes());
    }
    Some(path)
}

#[cfg(test)]
mod tests {
    use model::Fingerprint;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_version_1_line_is_read() {
        let line = "1500\tR\tvda\t2048\t4096\t/srv/a\\x09b\t8192\tda39a3ee5e6b4b0d3255bfef95601890afd80709\r";
        let event = parse_line(line).unwrap().unwrap();
        assert_eq!(event.file, Some(FilePosition { path: b"/srv/a\tb".into(), offset: 8192 }));
        assert_eq!((event.sector, event.fingerprint), (2048, Fingerprint::of(b"")));
        assert_eq!(parse_line(&line.replace("2048", "x")), Err(LineError::Value("sector")));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_file_name_stays_on_its_line_and_comes_back(path: Option<Vec<u8>>, offset: u64, sector: u64) {
            let event = Event {
                time: Duration::from_nanos(sector),
                direction: Direction::Write,
                disk: "vda".to_owned(),
                sector,
                length: 4096,
                file: path.map(|path| FilePosition { path, offset }),
                fingerprint: Fingerprint::of(b"x"),
            };
            let mut written = Vec::new();
            write_event(&mut written, &event).unwrap();
            let text = String::from_utf8(written).unwrap();
            prop_assert_eq!(text.lines().map(parse_line).collect::<Vec<_>>(), [Ok(Some(event))]);
        }
    }
}
