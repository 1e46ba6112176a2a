//! Text on its way in from files and out to people.

mod render;

use std::borrow::Cow;
use std::fmt::Display;
use std::io::Read;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub use self::render::{count, list, milliseconds, span, suggest, with_full_stop};
use crate::Bytes;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error(transparent)]
    Unreadable(#[from] std::io::Error),
    #[error("larger than the limit of {0}")]
    TooLarge(Bytes),
    #[error("line {line} is not valid {encoding}; save the file as UTF-8")]
    Encoding { line: usize, encoding: &'static str },
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, or what XML declares. Lines come to end with `\n`.
pub fn read(source: impl Read, limit: Bytes) -> Result<String, TextError> {
    let mut raw = Vec::new();
    source.take(limit.get().saturating_add(1)).read_to_end(&mut raw)?;
    if raw.len() as u64 > limit.get() {
        return Err(TextError::TooLarge(limit));
    }
    let unmarked = || unmarked_utf16(&raw).or_else(|| declared_encoding(&raw)).unwrap_or(UTF_8);
    let (encoding, mark) = Encoding::for_bom(&raw).unwrap_or_else(|| (unmarked(), 0));
    let (text, damaged) = encoding.decode_without_bom_handling(&raw[mark..]);
    if damaged {
        let before = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
        return Err(TextError::Encoding {
            line: before.matches('\n').count() + 1,
            encoding: encoding.name(),
        });
    }
    let text = text.trim_start_matches('\u{feff}');
    Ok(if text.contains('\r') {
        text.replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text.to_owned()
    })
}

/// Every format here starts with an ASCII character, so a zero byte gives UTF-16 away.
pub fn unmarked_utf16(first_bytes: &[u8]) -> Option<&'static Encoding> {
    match first_bytes {
        [1..=0x7f, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7f, ..] => Some(UTF_16BE),
        _ => None,
    }
}

fn declared_encoding(xml: &[u8]) -> Option<&'static Encoding> {
    let declaration = xml.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let label =
        str::from_utf8(declaration).ok()?.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
}

/// Escapes whatever could steer a terminal or reorder a line.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return Cow::Borrowed(text);
    }
    text.chars()
        .map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// A name as it must be typed in a command that a message suggests.
pub fn shell_word(name: impl Display) -> String {
    // Only a NUL cannot be quoted, and that has been escaped.
    shlex::try_quote(&printable(&name.to_string())).unwrap_or_default().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_a_suggested_command_is_one_word() {
        assert_eq!(["web-1.lab", "a b;c"].map(shell_word), ["web-1.lab", "'a b;c'"]);
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
        };
        for raw in [
            "a = \"é\"\r\nb\r".into(),
            "\u{feff}a = \"é\"\nb\n".into(),
            utf16("\u{feff}a = \"é\"\r\nb\n", u16::to_le_bytes),
            utf16("\u{feff}a = \"é\"\nb\n", u16::to_be_bytes),
            utf16("a = \"é\"\nb\n", u16::to_le_bytes),
            utf16("a = \"é\"\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(read(&raw[..], Bytes::kib(1)).unwrap(), "a = \"é\"\nb\n");
        }
    }

    #[test]
    fn xml_may_declare_its_encoding() {
        let xml = b"<?xml version='1.0' encoding='windows-1252'?><a>caf\xe9</a>";
        assert!(read(&xml[..], Bytes::kib(1)).unwrap().ends_with("<a>café</a>"));
    }

    #[test]
    fn a_code_page_and_an_endless_file_are_refused() {
        let error = read(&b"a\ncaf\xe9\n"[..], Bytes::kib(1)).unwrap_err();
        assert_eq!(error.to_string(), "line 2 is not valid UTF-8; save the file as UTF-8");
        let error = read(std::io::repeat(b' '), Bytes::kib(1)).unwrap_err();
        assert_eq!(error.to_string(), "larger than the limit of 1 KiB");
    }

    #[test]
    fn escapes_cannot_reach_a_terminal() {
        assert_eq!(printable("a\x1b[2J\n\u{202e}é"), "a\\u{1b}[2J\\n\\u{202e}é");
    }
}
