//! JSON and TOML as people write them: any letter case, and mistakes named with their place.

mod keywords;
mod locate;
mod memory;
mod mistake;
mod tables;

use std::fmt;
use std::io::Read;

use serde::de::DeserializeOwned;

#[doc(hidden)]
pub use self::keywords::match_word;
pub(crate) use self::memory::MAX_NAMED_ENTRY_SIZE;
pub(crate) use self::mistake::Mistake;
use self::mistake::Position;
#[doc(hidden)]
pub use self::tables::Table;
use crate::Bytes;
#[doc(hidden)]
pub use crate::scalars::parse_word;
pub use crate::scalars::whole;
use crate::text::{self, TextError, printable};

#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("the file is empty")]
    Empty,
    #[error("{place}: {cause}")]
    Mistake { place: String, cause: String },
    #[error(
        "format version {found} is not one that this release reads (1 to {newest}); upgrade Kindred"
    )]
    Version { found: u64, newest: u32 },
}

impl DocumentError {
    pub fn mistake(place: impl fmt::Display, cause: impl fmt::Display) -> Self {
        let one_line =
            |text: String| printable(&text.chars().take(600).collect::<String>()).into_owned();
        Self::Mistake { place: one_line(place.to_string()), cause: one_line(cause.to_string()) }
    }
}

/// Refuses a figure that is outside `min..=max`.
#[doc(hidden)]
pub fn within(
    place: impl fmt::Display,
    value: f64,
    min: f64,
    max: f64,
) -> Result<(), DocumentError> {
    if (min..=max).contains(&value) {
        return Ok(());
    }
    Err(Mistake::OutOfRange { value, min, max }.at(place))
}

/// Reads a document of a format whose `version` key, 1 if absent, is at most `newest`.
pub fn read<T: DeserializeOwned>(
    source: impl Read,
    limit: Bytes,
    newest: u32,
) -> Result<T, DocumentError> {
    read_checked(source, limit, newest, |_| Ok(()))
}

/// Like [`read`], and then calls `check`. A mistake that it finds is given its line.
pub fn read_checked<T: DeserializeOwned>(
    source: impl Read,
    limit: Bytes,
    newest: u32,
    check: impl FnOnce(&T) -> Result<(), DocumentError>,
) -> Result<T, DocumentError> {
    #[derive(serde::Deserialize)]
    struct Header {
        #[serde(alias = "Version", alias = "VERSION", deserialize_with = "whole")]
        version: u64,
    }
    let text = text::read(source, limit)?;
    if text.trim().is_empty() {
        return Err(DocumentError::Empty);
    }
    memory::check(&text)?;
    // A newer file has keys that are unknown here, and its version is the better explanation.
    if let Ok(Header { version: found }) = parse(&text)
        && !(1..=u64::from(newest)).contains(&found)
    {
        return Err(DocumentError::Version { found, newest });
    }
    let document = parse(&text)?;
    let Err(error) = check(&document) else { return Ok(document) };
    // Finding the line parses the text again, and there may be no room for both.
    drop(document);
    Err(match error {
        DocumentError::Mistake { place: path, cause }
            if let Some(line) = locate::line_of(&text, &path) =>
        {
            DocumentError::Mistake { place: Position::of_key(line, &path).to_string(), cause }
        }
        error => error,
    })
}

fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{')
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, DocumentError> {
    if is_json(text) { parse_json(text) } else { parse_toml(text) }
}

fn toml_line(text: &str, error: &toml::de::Error) -> usize {
    let offset = error.span().map_or(0, |span| span.start);
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

fn parse_json<T: DeserializeOwned>(text: &str) -> Result<T, DocumentError> {
    let describe = |path: &str, error: &serde_json::Error| {
        let message = error.to_string();
        // Foreign text: serde_json appends the position to its message, and has no way to give the message alone.
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        parser_mistake(text, error.line(), Position::of_key(error.line(), path), cause)
    };
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut reader)
        .map_err(|e| describe(&e.path().to_string(), e.inner()))?;
    reader.end().map_err(|error| describe("", &error))?;
    Ok(value)
}

fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, DocumentError> {
    let reader = toml::Deserializer::parse(text).map_err(|error| {
        let line = toml_line(text, &error);
        parser_mistake(text, line, Position::TomlLine(line), error.message().trim())
    })?;
    serde_path_to_error::deserialize(reader).map_err(|error| {
        let line = toml_line(text, error.inner());
        let path = error.path().to_string();
        parser_mistake(text, line, Position::of_key(line, &path), error.inner().message().trim())
    })
}

/// Adds advice for the slips that a parser's own words do not explain.
// Foreign text: the parsers give serde's errors only as messages.
fn parser_mistake(text: &str, line: usize, position: Position, message: &str) -> DocumentError {
    let quoted =
        message.strip_prefix("invalid type: string \"").and_then(|rest| rest.split_once('"'));
    let needs_no_quotes = |word: &str| word.parse::<f64>().is_ok() || word.parse::<bool>().is_ok();
    let typed = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let message = message.replace("expected f64", "expected a number");
    let mistake = if quoted.is_some_and(|(word, _)| needs_no_quotes(word)) {
        Mistake::NeedlessQuotes(&message)
    } else if typed.contains(['\u{a0}', '“', '”']) {
        Mistake::PastedCharacter(&message)
    } else {
        Mistake::Syntax(&message)
    };
    mistake.at(position)
}
