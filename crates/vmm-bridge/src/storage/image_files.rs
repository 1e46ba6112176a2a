//! Images as files: the space that they take, creating an empty one like another, and deleting one.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use model::Bytes;
use model::images::Space;

use crate::error::ImageError;
use crate::host::mounts;
use crate::qemu_img::{self, BackingFile};
use crate::xml::source::Source;

/// Deleting a large file takes a while.
const REMOVE_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) fn space(folder: &Path) -> Option<Space> {
    let found = mounts::call(folder, |folder| rustix::fs::statvfs(folder))?.ok()?;
    Some(Space::of_file_system(found.f_frsize, [found.f_blocks, found.f_bfree, found.f_bavail]))
}

pub(super) fn allocated(path: &Path) -> Option<Bytes> {
    mounts::metadata(path).map(|found| Bytes::new(found.blocks().saturating_mul(512)))
}

/// Where the kernel describes the source, if that is a block device.
pub(super) fn device_folder(source: &Source) -> Option<PathBuf> {
    let is_path = matches!(source, Source::File(_) | Source::Block(_) | Source::CacheDevice { .. });
    let found = is_path.then(|| mounts::metadata(source.to_string().as_ref()))??;
    let (major, minor) = (rustix::fs::major(found.rdev()), rustix::fs::minor(found.rdev()));
    found.file_type().is_block_device().then(|| format!("/sys/dev/block/{major}:{minor}").into())
}

pub(super) fn device_size(source: &Source) -> Option<Bytes> {
    let sectors: u64 =
        fs::read_to_string(device_folder(source)?.join("size")).ok()?.trim().parse().ok()?;
    Some(Bytes::new(sectors.saturating_mul(512)))
}

pub(super) enum ImageFormat {
    Raw,
    Qcow2 { options: String, backing: Option<BackingFile> },
}

impl ImageFormat {
    /// The format for a copy of this qcow2 image.
    pub(super) fn like_qcow2(source: &Source) -> Result<Self, ImageError> {
        let info = qemu_img::info(source, "qcow2")?;
        let specific = &info["format-specific"]["data"];
        let uncopied = [&info["snapshots"], &specific["data-file"], &specific["bitmaps"]];
        if uncopied.iter().any(|feature| !feature.is_null()) {
            return Err(ImageError::UncopiedFeatures);
        }
        // The first version of the format cannot mark a cluster as zero, and would grow to its full size.
        let mut options = format!("compat=1.1,cluster_size={}", info["cluster-size"]);
        for (key, option) in [("lazy-refcounts", "lazy_refcounts"), ("extended-l2", "extended_l2")]
        {
            if specific[key] == true {
                options += &format!(",{option}=on");
            }
        }
        let text = |key: &str| info[key].as_str().map(str::to_owned);
        let backing = match text("full-backing-filename").or(text("backing-filename")) {
            Some(name) => {
                let format = text("backing-filename-format").ok_or(ImageError::NoBackingFormat)?;
                Some(BackingFile { name, format })
            }
            None => None,
        };
        Ok(Self::Qcow2 { options, backing })
    }
}

pub(super) struct NewImage<'a> {
    pub(super) path: &'a Path,
    pub(super) capacity: Bytes,
    pub(super) format: ImageFormat,
    /// The file whose owner and mode it gets. Without one it gets those of its folder.
    pub(super) permissions_from: Option<&'a Path>,
    /// How QEMU will reach it, if not as a file.
    pub(super) export: Option<&'a Source>,
}

impl NewImage<'_> {
    /// It never touches a file that exists, and leaves none behind if it fails.
    pub(super) fn create(&self) -> Result<(), ImageError> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(self.path)?;
        let outcome = self.initialise(&file);
        if outcome.is_err() {
            fs::remove_file(self.path).ok();
        }
        outcome
    }

    fn initialise(&self, file: &File) -> Result<(), ImageError> {
        let folder = self.path.parent().unwrap_or(self.path);
        let template = fs::metadata(self.permissions_from.unwrap_or(folder))?;
        // With root squashed this is refused, and the file is the right user's already.
        fchown(file, Some(template.uid()), Some(template.gid())).ok();
        let mask = if self.permissions_from.is_some() { 0o666 } else { 0o660 };
        file.set_permissions(Permissions::from_mode(template.mode() & mask))?;
        if let Some(export) = self.export {
            check_export_is_file(export, file)?;
        }
        match &self.format {
            ImageFormat::Raw => file.set_len(self.capacity.get())?,
            ImageFormat::Qcow2 { options, backing } => {
                let path = self.path.to_string_lossy();
                qemu_img::create_qcow2(&path, self.capacity, options, backing.as_ref())?;
                if self.export.is_some() {
                    // An export cannot grow, so it gets room for the image at its fullest.
                    let fullest = qemu_img::fully_allocated_size(self.capacity, options)?;
                    file.set_len((fullest + (8 << 20)).next_multiple_of(1 << 20))?;
                }
            }
        }
        file.sync_all()?;
        Ok(File::open(folder)?.sync_all()?)
    }
}

/// Some servers give one and the same disk whatever name is asked for. A copy would overwrite that disk.
fn check_export_is_file(export: &Source, file: &File) -> Result<(), ImageError> {
    // No real disk has such a size.
    let odd_size = 512 * (2 * u64::from(rand::random::<u16>()) + 1);
    file.set_len(odd_size)?;
    file.sync_all()?;
    if qemu_img::info(export, "raw")?["virtual-size"] != odd_size {
        return Err(ImageError::ExportIsOtherFile(export.to_string()));
    }
    Ok(file.set_len(0)?)
}

/// A file that is gone already counts as deleted, unless its folder is gone too, as it is when nothing is mounted.
pub(super) fn remove(path: &Path) -> Result<(), ImageError> {
    let remove = |path: &Path| match fs::remove_file(path) {
        Err(error)
            if error.kind() == ErrorKind::NotFound && path.parent().is_some_and(Path::is_dir) =>
        {
            Ok(())
        }
        outcome => outcome,
    };
    Ok(mounts::call_within(path, REMOVE_TIMEOUT, remove).ok_or(ImageError::MountUnresponsive)??)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn new_image(path: &Path, format: ImageFormat) -> NewImage<'_> {
        NewImage { path, capacity: Bytes::mib(4), format, permissions_from: None, export: None }
    }

    #[test]
    fn a_new_image_is_laid_out_like_the_old_one_and_replaces_no_file() {
        let folder = tempfile::tempdir().unwrap();
        let [base, old, new] = ["base", "old", "new"].map(|name| folder.path().join(name));
        new_image(&base, ImageFormat::Raw).create().unwrap();
        let backing = BackingFile { name: "base".to_owned(), format: "raw".to_owned() };
        let options = "cluster_size=32768,lazy_refcounts=on".to_owned();
        new_image(&old, ImageFormat::Qcow2 { options, backing: Some(backing) }).create().unwrap();

        let format = ImageFormat::like_qcow2(&Source::File(old)).unwrap();
        new_image(&new, format).create().unwrap();
        let info = qemu_img::info(&Source::File(new), "qcow2").unwrap();
        assert_eq!(info["virtual-size"], 4 << 20);
        assert_eq!(info["cluster-size"], 32768);
        assert_eq!(info["backing-filename"], base.to_str().unwrap());
        assert_eq!(info["format-specific"]["data"]["lazy-refcounts"], true);

        assert!(new_image(&base, ImageFormat::Raw).create().is_err());
        assert_eq!(fs::metadata(&base).unwrap().len(), 4 << 20);
    }

    #[test]
    fn an_export_of_another_file_is_refused_and_leaves_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let [other, new] = ["other", "new"].map(|name| folder.path().join(name));
        new_image(&other, ImageFormat::Raw).create().unwrap();
        let export = Source::File(other);
        let outcome =
            NewImage { export: Some(&export), ..new_image(&new, ImageFormat::Raw) }.create();
        assert!(matches!(outcome, Err(ImageError::ExportIsOtherFile(_))), "{outcome:?}");
        assert!(!new.exists());
    }

    #[test]
    fn a_missing_file_counts_as_deleted_only_where_its_folder_is_there() {
        let folder = tempfile::tempdir().unwrap();
        assert!(remove(&folder.path().join("gone")).is_ok());
        assert!(remove(&folder.path().join("unmounted/gone")).is_err());
    }
}
