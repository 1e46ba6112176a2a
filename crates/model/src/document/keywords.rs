//! Enums that are written as one word, in any letter case.

use super::mistake::Mistake;
use crate::text::suggest;

/// Finds `typed` among `known`, whatever its case and spacing.
#[doc(hidden)]
pub fn match_word(what: &str, typed: &str, known: &[&'static str]) -> Result<usize, String> {
    let typed = typed.trim();
    known.iter().position(|word| word.eq_ignore_ascii_case(typed)).ok_or_else(|| {
        let shown: String = typed.chars().take(80).collect();
        let suggestion = suggest(typed, known.iter().copied());
        Mistake::UnknownWord { what, typed: &shown, suggestion }.to_string()
    })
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
