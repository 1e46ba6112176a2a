//! The hashed traces of Koller and Rangaswami, FIU: time in ns, pid, process, sector, sectors, R or W, major, minor, MD5.

use std::time::Duration;

use model::{Direction, Fingerprint};

use crate::Event;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "expected FIU's nine columns: time, pid, process, sector, sectors, R or W, major, minor and hash"
)]
pub struct LineError;

/// `None` for a blank line, or the header of a saved data frame, whose index column is passed over too.
///
/// The hashes are MD5s, of the block or of each sector. Their SHA-1 stands for the content.
pub fn parse_line(line: &str) -> Result<Option<Event>, LineError> {
    let words: Vec<&str> = line.split_whitespace().collect();
    if words.iter().zip(0..).all(|(word, number)| word.parse() == Ok(number)) {
        return Ok(None);
    }
    let [.., sector, sectors, direction, major, minor, hash] = words[..] else {
        return Err(LineError);
    };
    let has_index = line.contains('\t') && words.len() > 9;
    // A line that was cut off may end in part of a hash.
    if !hash.len().is_multiple_of(32) {
        return Err(LineError);
    }
    if words.len() < 9 {
        return Err(LineError);
    }
    let direction = match direction {
        "R" | "r" => Direction::Read,
        "W" | "w" => Direction::Write,
        _ => return Err(LineError),
    };
    let event = || {
        Some(Event {
            time: Duration::from_nanos(words[usize::from(has_index)].parse().ok()?),
            direction,
            disk: format!("{major}:{minor}"),
            sector: sector.parse().ok()?,
            length: sectors.parse::<u32>().ok()?.checked_mul(512)?,
            file: None,
            fingerprint: Fingerprint::of(hash.to_ascii_lowercase().as_bytes()),
        })
    };
    event().map(Some).ok_or(LineError)
}
