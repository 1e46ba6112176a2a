//! The folder of images, and the store's own files in it.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::files::is_image_name;

/// Holds the store's identity, its keys, and the two folders below.
const OWN_FOLDER: &str = ".kindred-store";
/// Has a record of each image's last writer.
pub(super) const WRITERS: &str = "writers";
/// Has a record of each image's claims.
pub(super) const CLAIMS: &str = "claims";

pub(super) fn keys_folder(dir: &Path) -> PathBuf {
    dir.join(OWN_FOLDER).join("keys")
}

/// `kind` is [`WRITERS`] or [`CLAIMS`].
pub(super) fn record_folder(dir: &Path, kind: &str) -> PathBuf {
    dir.join(OWN_FOLDER).join(kind)
}

/// Errors are ignored, because a folder that cannot be written is still served.
pub(super) fn create_record_folders(dir: &Path) {
    for kind in [WRITERS, CLAIMS] {
        DirBuilder::new().recursive(true).mode(0o700).create(record_folder(dir, kind)).ok();
    }
}

pub(super) fn image_names(dir: &Path) -> io::Result<Vec<String>> {
    let files = fs::read_dir(dir)?.flatten().filter(|entry| entry.path().is_file());
    let mut names: Vec<String> = files
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| is_image_name(name))
        .collect();
    names.sort();
    Ok(names)
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{} is damaged or from a later release; restore it, or delete it if no VM names this store",
    .0.display()
)]
struct UnreadableIdentity(PathBuf);

/// The store's identity: a random number that is kept in the folder. If the folder cannot be written, it is derived
/// from the folder's inode number and the host's name.
pub(super) fn identity(dir: &Path) -> io::Result<u64> {
    let path = dir.join(OWN_FOLDER).join("identity");
    let read =
        || u64::from_str_radix(fs::read_to_string(&path).ok()?.trim().strip_prefix("1:")?, 16).ok();
    let drawn = || {
        fs::write(&path, format!("1:{:016x}\n", rand::random::<u64>())).ok()?;
        path.ancestors().take(3).try_for_each(|written| File::open(written)?.sync_all()).ok()?;
        read()
    };
    // VMs name their disks by it, so a file that cannot be parsed is never replaced.
    if read().is_none() && fs::metadata(&path).is_ok_and(|file| file.len() > 0) {
        return Err(io::Error::other(UnreadableIdentity(path.clone())));
    }
    let folder = fs::metadata(dir)?;
    let host = u64::from(crc32fast::hash(rustix::system::uname().nodename().to_bytes()));
    Ok(read().or_else(drawn).unwrap_or(folder.ino() ^ (host << 32)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identity_is_kept_and_one_of_a_later_release_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(OWN_FOLDER).join("identity");
        fs::create_dir(path.parent().unwrap()).unwrap();
        assert_eq!(identity(dir.path()).unwrap(), identity(dir.path()).unwrap());
        fs::write(&path, "2:abc").unwrap();
        assert!(identity(dir.path()).unwrap_err().to_string().contains("later release"));
        assert_eq!(fs::read_to_string(path).unwrap(), "2:abc");
    }
}
