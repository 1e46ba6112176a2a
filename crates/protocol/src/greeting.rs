//! What a daemon says of itself when it meets another.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// The one release whose daemons send no greeting.
pub(crate) const FIRST_RELEASE: &str = "0.1.0";

/// Something that a daemon understands. A message that needs it is sent only to one that names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Feature {
    /// Control messages that can gain fields.
    JsonControl,
    /// A node tells its own migrations from other jobs of libvirt.
    Jobs,
    /// Cache and store keep an image to one writer, and carry writes on channels of their own.
    Claims,
    /// An inventory gives needs and obstacles as types. A manager would overlook those of a node without this.
    TypedNeeds,
    /// Cache and node serve backing files through relays, and attach disks while they run.
    Bases,
    /// One of a later release.
    #[serde(other)]
    Unknown,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Greeting {
    pub release: String,
    pub features: BTreeSet<Feature>,
}

impl Greeting {
    pub fn own() -> Self {
        let features = [
            Feature::JsonControl,
            Feature::Jobs,
            Feature::Claims,
            Feature::TypedNeeds,
            Feature::Bases,
        ]
        .into();
        Self { release: env!("CARGO_PKG_VERSION").to_owned(), features }
    }

    pub fn of_first_release() -> Self {
        Self { release: FIRST_RELEASE.to_owned(), features: BTreeSet::new() }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    /// Between cache and store, it is the payload of the first message. The first release ignores that.
    pub fn to_payload(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    pub fn from_payload(payload: &[u8]) -> std::io::Result<Self> {
        if payload.is_empty() {
            return Ok(Self::of_first_release());
        }
        serde_json::from_slice(payload)
            .map_err(|error| std::io::Error::other(format!("its greeting is malformed: {error}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_and_an_earlier_release_are_understood() {
        let later = br#"{"release": "9.0.0", "features": ["jobs", "teleport"], "mood": 3}"#;
        let later = Greeting::from_payload(later).unwrap();
        assert!(later.has(Feature::Jobs) && !later.has(Feature::JsonControl));
        assert_eq!(Greeting::from_payload(b"").unwrap().to_string(), "release 0.1.0");
        assert_eq!(Greeting::from_payload(&Greeting::own().to_payload()).unwrap(), Greeting::own());
        assert!(Greeting::from_payload(b"{").is_err());
    }
}
