//! Stable codes, which stand beside the sentences in JSON so that no program has to read English.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

/// A word in snake_case that says which kind of need, obstacle, reason, note or refusal a sentence tells of.
///
/// Sentences may be reworded in any release, and codes never change. Later releases add codes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
pub struct Code(Cow<'static, str>);

impl Code {
    /// For free words that a user wrote, and for sentences that were stored before they had codes.
    pub const OTHER: Self = Self(Cow::Borrowed("other"));

    /// Of an enum that derives `strum::IntoStaticStr`.
    pub fn of<'a, T>(value: &'a T) -> Self
    where
        &'a T: Into<&'static str>,
    {
        Self(Cow::Borrowed(value.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Code {
    fn default() -> Self {
        Self::OTHER
    }
}

impl From<String> for Code {
    fn from(word: String) -> Self {
        Self(Cow::Owned(word))
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A typed value as it was put into words, for storing or showing. Decide by the value or its code, never by the text.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Sentence {
    pub code: Code,
    pub text: String,
}

impl Sentence {
    pub fn of<'a, T: fmt::Display>(value: &'a T) -> Self
    where
        &'a T: Into<&'static str>,
    {
        Self { code: Code::of(value), text: value.to_string() }
    }

    /// Text that has no type behind it.
    pub fn other(text: impl Into<String>) -> Self {
        Self { code: Code::OTHER, text: text.into() }
    }
}

impl fmt::Display for Sentence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Appends to a list of texts and to the list of their codes. Earlier texts that have no code get [`Code::OTHER`].
pub(crate) fn push_sentence(texts: &mut Vec<String>, codes: &mut Vec<Code>, sentence: Sentence) {
    codes.resize(texts.len(), Code::OTHER);
    codes.push(sentence.code);
    texts.push(sentence.text);
}

/// Pairs each text with its code, or with [`Code::OTHER`] where the codes run out.
pub(crate) fn zip_sentences(texts: &[String], codes: &[Code]) -> impl Iterator<Item = Sentence> {
    let codes = codes.iter().cloned().chain(std::iter::repeat(Code::OTHER));
    texts.iter().zip(codes).map(|(text, code)| Sentence { code, text: text.clone() })
}

/// Gives the texts joined by semicolons, or `None` if there are none, and the codes.
pub(crate) fn join_sentences(
    sentences: impl IntoIterator<Item = Sentence>,
) -> (Option<String>, Vec<Code>) {
    let (texts, codes): (Vec<String>, Vec<Code>) =
        sentences.into_iter().map(|sentence| (sentence.text, sentence.code)).unzip();
    ((!texts.is_empty()).then(|| texts.join("; ")), codes)
}
