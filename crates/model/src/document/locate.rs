//! Finds the line of a place such as `vms[3].host` in a document that has been read already.
//!
//! Neither parser gives positions, except with an error. So this reads the text again, and fails on purpose there.

use std::fmt;

use serde::Deserializer;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::{is_json, toml_line};

/// Where the place is not written out, the line of the nearest table or list around it.
pub(super) fn line_of(text: &str, place: &str) -> Option<usize> {
    if is_json(text) {
        let error = Seek(place).deserialize(&mut serde_json::Deserializer::from_str(text)).err()?;
        return Some(error.line());
    }
    let error = Seek(place).deserialize(toml::Deserializer::parse(text).ok()?).err()?;
    error.span().map(|_| toml_line(text, &error))
}

/// What is left of the place.
struct Seek<'a>(&'a str);

impl<'a> Seek<'a> {
    fn below_key(&self, key: &str) -> Option<Seek<'a>> {
        let (head, rest) = self.0.trim_start_matches('.').split_at_checked(key.trim().len())?;
        let is_whole = rest.is_empty() || rest.starts_with(['.', '[', ',']);
        (head.eq_ignore_ascii_case(key.trim()) && is_whole).then_some(Seek(rest))
    }

    fn below_index(&self) -> Option<(usize, Seek<'a>)> {
        let (index, rest) = self.0.strip_prefix('[')?.split_once(']')?;
        Some((index.parse().ok()?, Seek(rest)))
    }
}

fn here<E: de::Error>() -> Result<(), E> {
    Err(E::custom("here"))
}

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        reader.deserialize_any(self)
    }
}

/// A plain value is refused by the trait's own methods, which ends the search just as well.
impl<'de> Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table or a list")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while !self.0.is_empty()
            && let Some(key) = map.next_key::<String>()?
        {
            match self.below_key(&key) {
                Some(below) => return map.next_value_seed(below),
                None => map.next_value::<IgnoredAny>()?,
            };
        }
        here()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        if let Some((index, below)) = self.below_index() {
            (0..index).try_for_each(|_| list.next_element::<IgnoredAny>().map(drop))?;
            list.next_element_seed(below)?;
        }
        here()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_is_found_in_either_syntax_and_any_letter_case() {
        let toml = "[[vms]]\nhost = 'a'\n\n[[vms]]\nhosts = 1\nHost = 'b'\n['a.b']\nc = [1]\n";
        let json = "{\"vms\": [\n{\"host\": \"a\"},\n\n{\n\"hosts\": 1,\n\"Host\": \"b\"}],\n\"a.b\":\n{\"c\": [1]}}";
        for text in [toml, json] {
            let lines = ["vms[0].host", "vms[1].host", "a.b.c, its length"];
            assert_eq!(lines.map(|place| line_of(text, place)), [2, 6, 8].map(Some), "{text}");
        }
        assert_eq!(line_of(toml, "vms[1].absent"), Some(4));
    }
}
