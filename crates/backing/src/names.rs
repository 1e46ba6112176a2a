//! The names of the files that Kindred puts beside an image, and of the relays' sockets.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use model::VmId;

const OVERLAY_SUFFIX: &str = ".kindred.qcow2";
/// libvirt names a VM's AppArmor profile so. One rule can then open each socket to its own VM alone.
const PROFILE_PREFIX: &str = "libvirt-";

fn hidden_beside(image: &Path, suffix: &str) -> PathBuf {
    let mut name = OsString::from(".");
    name.push(image.file_name().unwrap_or_default());
    name.push(suffix);
    image.with_file_name(name)
}

/// The overlay that takes a full copy's writes while its image is frozen.
pub fn overlay_of(image: &Path) -> PathBuf {
    image.with_added_extension(&OVERLAY_SUFFIX[1..])
}

/// The inverse of [`overlay_of`].
pub fn image_under(overlay: &Path) -> Option<PathBuf> {
    overlay.to_str()?.strip_suffix(OVERLAY_SUFFIX).map(PathBuf::from)
}

/// The digests of the disk that this image and its backing files hold.
pub fn digests_of(image: &Path) -> PathBuf {
    hidden_beside(image, ".kdigest")
}

/// The two overlays that take a running VM's writes while the chain under them changes.
pub fn temporary_overlays(image: &Path) -> [PathBuf; 2] {
    [".kindred-1", ".kindred-2"].map(|suffix| hidden_beside(image, suffix))
}

/// A socket in the cache's folder that AppArmor opens to this VM.
pub fn confined_socket(folder: &Path, vm: VmId, extension: &str) -> PathBuf {
    folder.join(format!("{PROFILE_PREFIX}{vm}.{extension}"))
}

/// It is the same on every host, so a definition needs no change to migrate.
pub fn relay_socket(folder: &Path, vm: VmId) -> PathBuf {
    confined_socket(folder, vm, "sock")
}

/// The VM of a [`relay_socket`].
pub fn relay_owner(socket: &Path) -> Option<VmId> {
    let name = socket.file_name()?.to_str()?;
    name.strip_prefix(PROFILE_PREFIX)?.strip_suffix(".sock")?.parse().ok().map(VmId)
}
