//! What a VM needs of a host. A host provides the same values, and fits a VM if it provides each of its needs.

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantNames};

use crate::UnknownVariant;

/// Something that a host must provide to run a VM. Paths match only where they are spelt alike.
#[derive(
    Debug,
    Clone,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    IntoStaticStr,
    VariantNames,
)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Need {
    /// A hypervisor for an architecture. `kind` is libvirt's domain type, such as `kvm`.
    Hypervisor { kind: String, architecture: String },
    /// One of libvirt's virtual networks.
    Network { name: String },
    /// A bridge or another network interface of the host.
    Interface { name: String },
    /// One of libvirt's storage pools, active.
    StoragePool { name: String },
    /// A path that the operator has declared to be shared, or a device whose name is the same everywhere.
    SharedPath { path: String },
    /// A shared file system at a mount point.
    Mount { source: String, mount_point: String },
    /// The host's own CPU, which is passed through. `digest` is a hash of its features.
    SameCpu { model: String, digest: String },
    /// A named CPU model. `digest` is a hash of the hypervisor, the architecture and the features.
    CpuModel { model: String, digest: String },
    /// A kindred-cache that listens on this socket.
    Cache { socket: String },
    /// libvirt's hook, which starts the relays of attached disks beside the cache's socket.
    Relay { socket: String },
    /// A read-only image that the cache serves by itself.
    CacheImage { name: String, identity: String },
    /// A kindred-store that the cache reaches.
    Store { identity: String },
    /// A kindred-store that is the first of the cache's, and so has the images whose names give no store.
    FirstStore { identity: String },
    /// Free words from a snapshot's `needs` or `provides`.
    #[serde(with = "label")]
    Label(String),
    /// A need of a later release. It matches only an equal one.
    #[serde(untagged)]
    Unknown(UnknownVariant),
}

/// serde can put a tag only into a map, so a label's words travel in a field.
mod label {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    #[derive(Serialize, Deserialize)]
    struct Label<T> {
        text: T,
    }

    pub(super) fn serialize<S: Serializer>(text: &str, writer: S) -> Result<S::Ok, S::Error> {
        Label { text }.serialize(writer)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(reader: D) -> Result<String, D::Error> {
        Label::deserialize(reader).map(|label| label.text)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::Code;

    #[test]
    fn a_need_travels_under_its_code() {
        for need in [Need::Label("gpu".into()), Need::StoragePool { name: "fast".into() }] {
            let sent = serde_json::to_value(&need).unwrap();
            assert_eq!(sent["code"], Code::of(&need).as_str());
            assert_eq!(serde_json::from_value::<Need>(sent).unwrap(), need);
        }
    }

    #[test]
    fn a_later_releases_need_matches_only_an_equal_one() {
        let sent = |count: u32| json!({"code": "gpu", "model": "a100", "count": count});
        let read = |count| serde_json::from_value::<Need>(sent(count)).unwrap();
        assert_eq!(read(1), read(1));
        assert_ne!(read(1), read(2));
        assert_ne!(read(1).to_string(), read(2).to_string());
        assert_eq!(serde_json::to_value(read(1)).unwrap(), sent(1));
    }
}
