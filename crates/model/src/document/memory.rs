//! Estimates what parsing a document takes, so that one which does not fit is refused and no allocation fails.
//!
//! A file's size says little: two bytes of TOML can make a table of a kilobyte. So what costs memory is counted first.
//! The costs are upper bounds for a 64-bit machine, with the room that a growing list leaves unused.

use toml_parser::Source;
use toml_parser::parser::{Event, EventKind, RecursionGuard, parse_document};

use super::mistake::{Mistake, Position, Shortage};
use super::{DocumentError, is_json};
use crate::Bytes;

/// Even at its worst, so much text takes only a few MiB.
const ALWAYS_FITS: Bytes = Bytes::kib(16);
const MAX_MEMORY: Bytes = Bytes::gib(16);
/// A parser quotes a string in its error message, escaped to six times the size and copied several times.
const MAX_WORD: Bytes = Bytes::mib(1);
/// For such a message, and for the allocator's own use.
const RESERVE: Bytes = Bytes::mib(64);

/// An upper bound on the size in memory of any table that has a `name`. The largest is a VM.
pub(crate) const MAX_NAMED_ENTRY_SIZE: usize = 416;
const JSON_STRING: u64 = 64;
const JSON_LIST_OR_OBJECT: u64 = 128;
/// A token and an event have this size each.
const TOML_TOKEN: u64 = 24;
const TOML_ELEMENT: u64 = 56;
/// A table is a B-tree, whose first node has room for eleven keys.
const TOML_TABLE: u64 = 1088;
const TOML_KEYS_IN_NODE: u64 = 11;
const TOML_FURTHER_KEY: u64 = 224;
/// The limit that the toml crate sets.
const MAX_TOML_DEPTH: u32 = 80;

pub(super) fn check(text: &str) -> Result<(), DocumentError> {
    if text.len() as u64 <= ALWAYS_FITS.get() {
        return Ok(());
    }
    if is_json(text) { require(json_cost(text)?, Format::Json) } else { check_toml(text) }
}

#[derive(Clone, Copy)]
enum Format {
    Json,
    Toml,
}

fn require(bytes: u64, format: Format) -> Result<(), DocumentError> {
    let needed = Bytes::new(bytes) + RESERVE;
    let shortage = if needed > MAX_MEMORY {
        Shortage::Limit(MAX_MEMORY)
    } else if !can_allocate(needed) {
        Shortage::Allocation
    } else {
        return Ok(());
    };
    let mistake = match format {
        Format::Json => Mistake::JsonTooLarge { needed, shortage },
        Format::Toml => Mistake::TomlTooLarge { needed, shortage },
    };
    Err(mistake.at(Position::WholeFile))
}

/// The pages are never touched, so asking costs nothing.
fn can_allocate(size: Bytes) -> bool {
    let mut probe = Vec::<u8>::new();
    let is_granted =
        usize::try_from(size.get()).is_ok_and(|size| probe.try_reserve_exact(size).is_ok());
    // The compiler may otherwise drop an allocation that nobody uses.
    std::hint::black_box(&probe);
    is_granted
}

/// The length of the JSON string that `rest` begins with, or of as much of it as is on this line.
fn string_length(rest: &[u8]) -> usize {
    let mut length = 1;
    while let Some(&byte) = rest.get(length) {
        match byte {
            b'"' | b'\n' => return length + 1,
            b'\\' => length += 2,
            _ => length += 1,
        }
    }
    rest.len()
}

fn check_word(text: &str, start: usize, length: usize) -> Result<(), DocumentError> {
    if length as u64 <= MAX_WORD.get() {
        return Ok(());
    }
    let line = text.bytes().take(start).filter(|&byte| byte == b'\n').count() + 1;
    Err(Mistake::WordTooLong(MAX_WORD).at(Position::Line(line)))
}

/// JSON is read straight into its types. Of those, only the ones with a name are large.
fn json_cost(text: &str) -> Result<u64, DocumentError> {
    let bytes = text.as_bytes();
    let (mut cost, mut named, mut position) = (0, 0u64, 0);
    while let Some(&byte) = bytes.get(position) {
        let mut length = 1;
        if byte == b'"' {
            length = string_length(&bytes[position..]);
            check_word(text, position, length)?;
            if !bytes[position + length..].trim_ascii_start().starts_with(b":") {
                cost += JSON_STRING + length as u64;
            } else if text.get(position..position + length).is_some_and(may_be_name) {
                named += 1;
            }
        } else if matches!(byte, b'[' | b'{') {
            cost += JSON_LIST_OR_OBJECT;
        }
        position += length;
    }
    Ok(cost + named.next_power_of_two() * MAX_NAMED_ENTRY_SIZE as u64)
}

fn may_be_name(quoted_key: &str) -> bool {
    quoted_key.contains('\\') || quoted_key.trim_matches('"').trim().eq_ignore_ascii_case("name")
}

/// The parser holds all tokens, an event for each, and a tree of the whole document at the same time.
fn check_toml(text: &str) -> Result<(), DocumentError> {
    let source = Source::new(text);
    let mut count = 0;
    for token in source.lex() {
        check_word(text, token.span().start(), token.span().len())?;
        count += 1;
    }
    // The parser starts with room for two tokens in seven bytes, and for as many events as there are tokens.
    let token_room = grown(text.len() as u64 / 7 * 2, count);
    require((token_room + count) * TOML_TOKEN, Format::Toml)?;

    let mut tree = TomlTree::default();
    let mut add = |event: Event| tree.add(event.kind());
    parse_document(
        &source.lex().into_vec(),
        &mut RecursionGuard::new(&mut add, MAX_TOML_DEPTH),
        &mut (),
    );
    let copy_of_text = text.len() as u64;
    require(
        (token_room + grown(count, tree.events)) * TOML_TOKEN + tree.cost + copy_of_text,
        Format::Toml,
    )
}

/// The room of a list that doubles until it holds `length` entries.
fn grown(first_room: u64, length: u64) -> u64 {
    first_room * length.div_ceil(first_room.max(1)).next_power_of_two()
}

#[derive(Default)]
struct TomlTree {
    events: u64,
    cost: u64,
    /// In the table of the last header.
    keys: u64,
    /// The lists and inline tables that are open, with how many entries each has.
    open: Vec<(EventKind, u64)>,
}

impl TomlTree {
    fn add(&mut self, event: EventKind) {
        self.events += 1;
        match event {
            // Each dot of a key makes a table too. It is also an entry of the table or list around it.
            EventKind::StdTableOpen | EventKind::ArrayTableOpen | EventKind::KeySep => {
                self.cost += TOML_TABLE + TOML_FURTHER_KEY;
                if event != EventKind::KeySep {
                    self.keys = 0;
                }
            }
            EventKind::InlineTableOpen | EventKind::ArrayOpen => {
                self.add_value();
                self.open.push((event, 0));
                if event == EventKind::InlineTableOpen {
                    self.cost += TOML_TABLE;
                }
            }
            EventKind::InlineTableClose | EventKind::ArrayClose => {
                self.open.pop();
            }
            EventKind::Scalar => self.add_value(),
            _ => {}
        }
    }

    fn add_value(&mut self) {
        let (is_list, entries) = match self.open.last_mut() {
            Some((kind, entries)) => (*kind == EventKind::ArrayOpen, entries),
            None => (false, &mut self.keys),
        };
        let size = |entries: u64| match entries {
            0 => 0,
            // One more place stands for the allocator's own bytes.
            _ if is_list => (grown(4, entries) + 1) * TOML_ELEMENT,
            _ if entries <= TOML_KEYS_IN_NODE => 0,
            // The twelfth key splits the node into three.
            _ => 2 * TOML_TABLE + (entries - TOML_KEYS_IN_NODE) * TOML_FURTHER_KEY,
        };
        self.cost += size(*entries + 1) - size(*entries);
        *entries += 1;
    }
}
