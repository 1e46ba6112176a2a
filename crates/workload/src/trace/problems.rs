//! What can be wrong with a trace.

use crate::{fiu, native};

/// Why a line or a binary record is refused.
#[derive(Debug, thiserror::Error)]
pub(super) enum ParseError {
    #[error("it is longer than the limit of 1 MiB")]
    LineTooLong,
    #[error("a request of {0} bytes is past the limit of 4 GiB")]
    RequestTooLarge(u64),
    #[error("this version of the format is from a newer Kindred; upgrade")]
    NewerVersion,
    #[error(transparent)]
    Native(#[from] native::LineError),
    #[error(transparent)]
    Fiu(#[from] fiu::LineError),
    #[error("\"{0:.40}\" is not a block number")]
    BlockNumber(String),
    #[error("\"{cell:.40}\" is not a valid {column}")]
    CsvCell { cell: String, column: &'static str },
    #[error("expected {expected} columns ({}), found {found}", columns.join(", "))]
    CsvColumns { expected: usize, columns: &'static [&'static str], found: usize },
    #[error("expected blkparse's device, CPU, number, time, process, action and kind")]
    BlkparseColumns,
    #[error("\"{0:.40}\" is not a time")]
    BlkparseTime(String),
    #[error("expected SECTOR + COUNT [PROCESS] after the kind")]
    BlkparseExtent,
    #[error("it does not start with blktrace's mark")]
    BlktraceMagic,
}

/// A flaw that does not stop the reading.
#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(super) enum Warning {
    #[error("the last record is cut off, and left out")]
    RecordCutOff,
    #[error("line {0} is cut off, and left out")]
    LineCutOff(u64),
    #[error("the compressed data is cut off")]
    GzipCutOff,
    #[error(
        "only completed requests count, and the trace has none; record it with `blktrace -a issue -a complete`"
    )]
    NoCompletions,
}
