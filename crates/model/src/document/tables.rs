//! Lets a struct's keys be written in any letter case, and suggests the nearest key for an unknown one.

use std::fmt;

use serde::de::{self, DeserializeSeed, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};

use super::keywords::match_word;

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
