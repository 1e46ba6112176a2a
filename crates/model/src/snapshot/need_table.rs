//! Which typed need each word of a snapshot's `needs` and `provides` stands for.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::{Map, Value};
use strum::VariantNames;

use crate::Need;

/// A word that is not in the table is a [`Need::Label`], so a snapshot that was written by hand needs no table.
///
/// Several words may stand for one need. One word never stands for two.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct NeedTable(BTreeMap<String, Need>);

/// One entry as it is written in a file.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Self")]
struct NeedEntry {
    words: String,
    #[serde(deserialize_with = "written_need")]
    need: Need,
}

crate::tables!(NeedEntry);

/// A need as people write it, with its keys and its code in any letter case.
fn written_need<'de, D: Deserializer<'de>>(reader: D) -> Result<Need, D::Error> {
    let written = Map::deserialize(reader)?;
    let mut fields: Map<_, _> =
        written.into_iter().map(|(key, value)| (key.to_lowercase(), value)).collect();
    let code = fields.get("code").and_then(Value::as_str).map(str::to_lowercase);
    let code = code.ok_or_else(|| de::Error::missing_field("code"))?;
    fields.insert("code".to_owned(), code.clone().into());
    let need = Need::deserialize(Value::Object(fields)).map_err(de::Error::custom)?;
    // Only a code of a later release may have keys that are not known here.
    if matches!(need, Need::Unknown(_)) && Need::VARIANTS.contains(&code.as_str()) {
        return Err(de::Error::custom(format!(
            "a key of the need \"{code}\" is missing, misspelt or not a string; `kindred snapshot --codes` shows its keys"
        )));
    }
    Ok(need)
}

impl NeedTable {
    /// Records the need, and returns the words to put in `needs` or `provides`.
    ///
    /// Where two needs read the same, the later one gets a number, so that they do not match.
    pub fn add(&mut self, need: &Need) -> String {
        if let Need::Label(words) = need {
            return words.clone();
        }
        let mut words = need.to_string();
        let mut number = 1;
        while self.0.get(&words).is_some_and(|known| known != need) {
            number += 1;
            words = format!("{need} ({number})");
        }
        self.0.entry(words.clone()).or_insert_with(|| need.clone());
        words
    }

    /// The need that these words stand for.
    pub fn resolve(&self, words: &str) -> Cow<'_, Need> {
        match self.0.get(words) {
            Some(need) => Cow::Borrowed(need),
            None => Cow::Owned(Need::Label(words.to_owned())),
        }
    }

    pub(super) fn are_same_need(&self, first: &str, second: &str) -> bool {
        first == second || (!self.is_empty() && self.resolve(first) == self.resolve(second))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}

impl Serialize for NeedTable {
    fn serialize<S: Serializer>(&self, writer: S) -> Result<S::Ok, S::Error> {
        let entries = self
            .0
            .iter()
            .map(|(words, need)| NeedEntry { words: words.clone(), need: need.clone() });
        writer.collect_seq(entries)
    }
}

impl<'de> Deserialize<'de> for NeedTable {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        let mut table = BTreeMap::new();
        for NeedEntry { words, need } in Vec::deserialize(reader)? {
            if table.contains_key(&words) {
                return Err(de::Error::custom(format!("\"{words}\" stands twice; remove one")));
            }
            table.insert(words, need);
        }
        Ok(Self(table))
    }
}
