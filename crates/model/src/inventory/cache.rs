//! What a host's cache exports to each VM, and under which paths.

use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{Bytes, TenantName, VmId, VmName};

/// Under /dev, so that no link outlasts the device's number over a restart of the host.
const DEVICE_FOLDER: &str = "/dev/kindred";
/// What is percent-encoded in a device's path, since Xen's scripts pass it through a shell.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

/// A kindred-cache that runs on the host.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HostCache {
    pub size: Bytes,
    pub problems: Vec<String>,
}

/// What a host's cache exports on one VM's socket.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CacheExports {
    pub vm: VmId,
    pub name: VmName,
    pub tenant: Option<TenantName>,
    pub disks: Vec<CachedDisk>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CachedDisk {
    pub image: String,
    pub read_only: bool,
    /// Whether the VM opens it as a [block device](vm_device), and not on its socket.
    pub is_device: bool,
    /// Whether other VMs may write to it too. `None` from release 0.1.0, which did not say.
    #[serde(default, with = "only_in_text", skip_serializing_if = "Option::is_none")]
    pub is_shareable: Option<bool>,
}

/// For a field that is added to a type which release 0.1.0 also sends in a binary form, by position. There it takes
/// no bytes.
mod only_in_text {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(value: &Option<bool>, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() { value.serialize(to) } else { to.serialize_unit() }
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<bool>, D::Error> {
        if from.is_human_readable() { Option::deserialize(from) } else { Ok(None) }
    }
}

/// The name under which a cache exports an image of one particular store. A name alone is of its first store.
pub fn store_export(store: &str, image: &str) -> String {
    format!("{store}/{image}")
}

/// The VM's socket in a cache's folder. It is the same on every host, so a definition needs no change to migrate.
pub fn vm_socket(folder: &Path, vm: VmId) -> PathBuf {
    folder.join(format!("{vm}.sock"))
}

/// Where a cache exports one of a VM's images as a block device. That too is the same on every host.
pub fn vm_device(vm: VmId, image: &str) -> PathBuf {
    format!("{DEVICE_FOLDER}/{vm}/{}", utf8_percent_encode(image, ESCAPED)).into()
}

/// The VM and the image of a [`vm_device`].
pub fn device_owner(path: &str) -> Option<(VmId, String)> {
    let (vm, image) = path.strip_prefix(DEVICE_FOLDER)?.strip_prefix('/')?.split_once('/')?;
    Some((VmId(vm.parse().ok()?), percent_decode_str(image).decode_utf8().ok()?.into_owned()))
}
