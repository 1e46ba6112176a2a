//! Block I/O events, the formats in which traces keep them, and the figures that describe a workload.

pub mod calibration;
pub mod curve;
pub mod device;
pub mod figures;
pub mod fiu;
pub mod native;
pub mod profile;
pub mod trace;

use std::time::Duration;

use model::{Direction, Fingerprint};

/// One block, or a smaller piece, of a completed request, as the disk and the file system each saw it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Event {
    /// Since the trace began.
    pub time: Duration,
    pub direction: Direction,
    pub disk: String,
    /// In units of 512 bytes from the start of the whole disk.
    pub sector: u64,
    pub length: u32,
    /// `None` for I/O that belongs to no file, such as a file system's own.
    pub file: Option<FilePosition>,
    pub fingerprint: Fingerprint,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FilePosition {
    /// Linux allows any bytes in a name.
    pub path: Vec<u8>,
    pub offset: u64,
}
