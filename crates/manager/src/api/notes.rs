//! Sentences for an operator, each with its code.

use model::{Code, Sentence};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Notes {
    /// What an operator should know.
    #[serde(rename = "notes")]
    pub(crate) texts: Vec<String>,
    /// One code for each of `notes`.
    #[serde(rename = "note_codes", default)]
    codes: Vec<Code>,
}

impl FromIterator<Sentence> for Notes {
    fn from_iter<I: IntoIterator<Item = Sentence>>(notes: I) -> Self {
        let (texts, codes) = notes.into_iter().map(|note| (note.text, note.code)).unzip();
        Self { texts, codes }
    }
}
