//! JSON and TOML as people write them: any letter case, and mistakes named with their place.

mod locate;
mod memory;

use std::fmt;
use std::io::Read;
use std::marker::PhantomData;

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};

use crate::Bytes;
use crate::text::{self, TextError, printable, suggest};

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
    Err(DocumentError::mistake(place, format!("{value} is not between {min} and {max}")))
}

/// Reads a document of a format whose `version` key, 1 if absent, is at most `newest`.
pub fn read<T: DeserializeOwned>(
    source: impl Read,
    limit: Bytes,
    newest: u32,
) -> Result<T, DocumentError> {
    read_checked(source, limit, newest, |_| Ok(()))
}

/// The same, and a mistake that `check` finds gets its line.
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
            DocumentError::Mistake { place: place(line, &path), cause }
        }
        error => error,
    })
}

pub(crate) fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{')
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, DocumentError> {
    if is_json(text) { parse_json(text) } else { parse_toml(text) }
}

pub(crate) fn toml_line(text: &str, error: &toml::de::Error) -> usize {
    let offset = error.span().map_or(0, |span| span.start);
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

fn parse_json<T: DeserializeOwned>(text: &str) -> Result<T, DocumentError> {
    let describe = |path: &str, error: &serde_json::Error| {
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        mistake_on(text, error.line(), path, cause)
    };
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut reader)
        .map_err(|e| describe(&e.path().to_string(), e.inner()))?;
    reader.end().map_err(|error| describe("", &error))?;
    Ok(value)
}

fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, DocumentError> {
    let describe = |path: &str, error: &toml::de::Error| {
        mistake_on(text, toml_line(text, error), path, error.message().trim())
    };
    let reader = toml::Deserializer::parse(text)
        .map_err(|error| describe("read as TOML, as the file does not start with {", &error))?;
    serde_path_to_error::deserialize(reader).map_err(|e| describe(&e.path().to_string(), e.inner()))
}

/// Adds advice for the slips that a parser's own words do not explain.
fn mistake_on(text: &str, line: usize, path: &str, cause: &str) -> DocumentError {
    let quoted =
        cause.strip_prefix("invalid type: string \"").and_then(|rest| rest.split_once('"'));
    let is_bare = |word: &str| word.parse::<f64>().is_ok() || word.parse::<bool>().is_ok();
    let typed = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let advice = if quoted.is_some_and(|(word, _)| is_bare(word)) {
        "; write it without quotes"
    } else if typed.contains(['\u{a0}', '“', '”']) {
        "; the line has a no-break space or a curly quote, so type it anew"
    } else {
        ""
    };
    let cause = cause.replace("expected f64", "expected a number");
    DocumentError::mistake(place(line, path), cause + advice)
}

fn place(line: usize, path: &str) -> String {
    match path.trim_end_matches(['.', '?']) {
        "" => format!("line {line}"),
        path => format!("line {line}, {path}"),
    }
}

/// Reads a count, also where a program has written it as `2.0` or `"2"`.
pub fn whole<'de, D: Deserializer<'de>, T: TryFrom<u64>>(reader: D) -> Result<T, D::Error> {
    struct Whole;
    impl Visitor<'_> for Whole {
        type Value = u64;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a whole number, 0 or more")
        }

        fn visit_u64<E: de::Error>(self, number: u64) -> Result<u64, E> {
            Ok(number)
        }

        fn visit_i64<E: de::Error>(self, number: i64) -> Result<u64, E> {
            number.try_into().map_err(|_| E::invalid_value(de::Unexpected::Signed(number), &self))
        }

        fn visit_f64<E: de::Error>(self, number: f64) -> Result<u64, E> {
            whole_part(number).ok_or_else(|| E::invalid_value(de::Unexpected::Float(number), &self))
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<u64, E> {
            text.trim().parse().map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
        }
    }
    let number = reader.deserialize_any(Whole)?;
    number.try_into().map_err(|_| de::Error::custom(format!("{number} is too large")))
}

/// `None` unless that is all there is.
pub(crate) fn whole_part(number: f64) -> Option<u64> {
    (number.fract() == 0.0 && (0.0..u64::MAX as f64).contains(&number)).then_some(number as u64)
}

/// Finds `typed` among `known`, whatever its case and spacing.
#[doc(hidden)]
pub fn match_word(what: &str, typed: &str, known: &[&'static str]) -> Result<usize, String> {
    let typed = typed.trim();
    known.iter().position(|word| word.eq_ignore_ascii_case(typed)).ok_or_else(|| {
        let shown: String = typed.chars().take(80).collect();
        format!("unknown {what} \"{shown}\"; {}", suggest(typed, known.iter().copied()))
    })
}

/// Gives structs that derive serde's traits with `#[serde(remote = "Self")]` the forgiving keys of this module.
#[macro_export]
macro_rules! tables {
    ($($name:ty),+) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
                <$name>::deserialize($crate::document::Table(reader))
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, writer: S) -> Result<S::Ok, S::Error> {
                <$name>::serialize(self, writer)
            }
        }
    )+};
}

/// Defines an enum that is written as one word and read in any letter case.
#[macro_export]
macro_rules! keywords {
    ($(#[$meta:meta])* $vis:vis enum $name:ident as $what:literal {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)+
    }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $(#[$meta])*
        $vis enum $name {
            $($(#[$variant_meta])* $variant,)+
        }

        impl $name {
            $vis fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(typed: &str) -> Result<Self, String> {
                $crate::document::match_word($what, typed, &[$($word),+]).map(|index| [$(Self::$variant),+][index])
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, writer: S) -> Result<S::Ok, S::Error> {
                writer.serialize_str(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
                $crate::document::parse_word(reader)
            }
        }

        $crate::keyword_schema!($name, $($word),+);
    };
}

/// A `cfg` inside `keywords!` would ask for the calling crate's features, so this macro is defined twice instead.
#[cfg(feature = "schema")]
#[doc(hidden)]
#[macro_export]
macro_rules! keyword_schema {
    ($name:ident, $($word:literal),+) => {
        impl $crate::schemars::JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut $crate::schemars::SchemaGenerator) -> $crate::schemars::Schema {
                $crate::schemars::json_schema!({"type": "string", "enum": [$($word),+]})
            }
        }
    };
}

#[cfg(not(feature = "schema"))]
#[doc(hidden)]
#[macro_export]
macro_rules! keyword_schema {
    ($($anything:tt)*) => {};
}

/// Parses a string while the reader still stands on it, so that an error carries its line.
#[doc(hidden)]
pub fn parse_word<'de, D: Deserializer<'de>, T: std::str::FromStr<Err: fmt::Display>>(
    reader: D,
) -> Result<T, D::Error> {
    struct Word<T>(PhantomData<T>);
    impl<T: std::str::FromStr<Err: fmt::Display>> Visitor<'_> for Word<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("text in quotes")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(E::custom)
        }
    }
    reader.deserialize_str(Word(PhantomData))
}

#[doc(hidden)]
pub struct Table<D>(pub D);

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Table<D> {
    type Error = D::Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_any(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_map(WithKeys { keys, inner: visitor })
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// Carries a struct's keys down through serde's visitor, map and key layers.
struct WithKeys<T> {
    keys: &'static [&'static str],
    inner: T,
}

impl<'de, V: Visitor<'de>> Visitor<'de> for WithKeys<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "a table with keys such as {}",
            self.keys.iter().take(3).copied().collect::<Vec<_>>().join(", ")
        )
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<V::Value, A::Error> {
        self.inner.visit_map(WithKeys { keys: self.keys, inner: map })
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for WithKeys<A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, A::Error> {
        self.inner.next_key_seed(WithKeys { keys: self.keys, inner: seed })
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.inner.next_value_seed(seed)
    }
}

impl<'de, K: DeserializeSeed<'de>> DeserializeSeed<'de> for WithKeys<K> {
    type Value = K::Value;

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<K::Value, D::Error> {
        let typed: String = serde::Deserialize::deserialize(reader)?;
        let index = match_word("key", &typed, self.keys).map_err(de::Error::custom)?;
        self.inner.deserialize(self.keys[index].into_deserializer())
    }
}
