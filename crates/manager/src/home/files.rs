//! Writes a file whole or not at all.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

pub(super) fn folder_of(file: &Path) -> io::Result<PathBuf> {
    Ok(std::path::absolute(file)?.parent().unwrap_or(Path::new("/")).to_owned())
}

/// A write that fails leaves what was there. A file that is replaced keeps its owner and its mode.
pub(crate) fn replace_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let earlier = fs::symlink_metadata(path).ok();
    // A link or a device, such as /dev/stdout, must stay what it is.
    if earlier.as_ref().is_some_and(|earlier| !earlier.is_file()) {
        return fs::write(path, content);
    }
    // A rename would also replace a file that is protected from writing.
    if earlier.is_some() {
        fs::File::options().append(true).open(path)?;
    }
    let mut builder = tempfile::Builder::new();
    let mut draft =
        match builder.permissions(Permissions::from_mode(0o666)).tempfile_in(folder_of(path)?) {
            Ok(draft) => draft,
            // The file itself may still be writable.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return fs::write(path, content);
            }
            Err(error) => return Err(error.kind().into()),
        };
    if let Some(earlier) = earlier {
        // Only root may give a file away.
        fchown(draft.as_file(), Some(earlier.uid()), Some(earlier.gid())).ok();
        draft.as_file().set_permissions(earlier.permissions())?;
    }
    draft.as_file_mut().write_all(content)?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    Ok(())
}
