//! What can be wrong with any document, whatever its format.

use super::DocumentError;
use crate::Bytes;

/// The `cause` of a [`DocumentError::Mistake`].
#[derive(Debug, thiserror::Error)]
pub(crate) enum Mistake<'a> {
    #[error("{value} is not between {min} and {max}")]
    OutOfRange { value: f64, min: f64, max: f64 },
    #[error("unknown {what} \"{typed}\"; {suggestion}")]
    UnknownWord { what: &'a str, typed: &'a str, suggestion: String },
    #[error("a key or value is past the limit of {0}")]
    WordTooLong(Bytes),
    #[error("reading it takes about {needed} of memory, which is {shortage}")]
    JsonTooLarge { needed: Bytes, shortage: Shortage },
    #[error(
        "reading it takes about {needed} of memory, which is {shortage}; the same in JSON takes far less"
    )]
    TomlTooLarge { needed: Bytes, shortage: Shortage },
    /// This and the next two hold the parser's own message.
    #[error("{0}")]
    Syntax(&'a str),
    #[error("{0}; write it without quotes")]
    NeedlessQuotes(&'a str),
    #[error("{0}; the line has a no-break space or a curly quote, so type it anew")]
    PastedCharacter(&'a str),
}

impl Mistake<'_> {
    pub(crate) fn at(self, place: impl std::fmt::Display) -> DocumentError {
        DocumentError::mistake(place, self)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Shortage {
    #[error("past the limit of {0}")]
    Limit(Bytes),
    #[error("more than this process may have")]
    Allocation,
}

/// The `place` of a [`DocumentError::Mistake`], where it is more than a path of keys.
#[derive(Debug, thiserror::Error)]
pub(super) enum Position<'a> {
    #[error("the whole file")]
    WholeFile,
    #[error("line {0}")]
    Line(usize),
    #[error("line {0}, {1}")]
    Key(usize, &'a str),
    /// A mistake of syntax may be there only because the file was meant to be JSON.
    #[error("line {0}, read as TOML, as the file does not start with {{")]
    TomlLine(usize),
}

impl<'a> Position<'a> {
    /// `path` may be empty, or have the `.` or `?` with which serde_path_to_error ends an unfinished one.
    pub(super) fn of_key(line: usize, path: &'a str) -> Self {
        match path.trim_end_matches(['.', '?']) {
            "" => Self::Line(line),
            path => Self::Key(line, path),
        }
    }
}
