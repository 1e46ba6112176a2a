//! Finds the images that are based on others, also those that no VM is defined with.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use backing::{Image, access, names};

use super::headers::on_storage;
use crate::error::LibvirtError;
use crate::host::mounts;

/// By the real path of the backing file, the images that name it.
#[derive(Default)]
pub(super) struct Clones(HashMap<PathBuf, Vec<PathBuf>>);

/// Each image of the folder that has a backing file, after that file's real path.
fn scan(folder: &Path) -> io::Result<Vec<(PathBuf, PathBuf)>> {
    let list =
        || fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>();
    let clones = access::permitted(folder, list)?.into_iter().filter_map(|path| {
        let named = folder.join(Image::qcow2(path.clone()).header().ok()?.backing_file?);
        Some((access::permitted(&named, || named.canonicalize()).ok()?, path))
    });
    Ok(clones.collect())
}

impl Clones {
    /// The folders of the `images` must be readable. Those of the `pools` are searched too, if they are. None may hang.
    pub(super) fn find(images: &[&Path], pools: &[PathBuf]) -> Result<Self, LibvirtError> {
        let own: BTreeSet<&Path> = images.iter().filter_map(|image| image.parent()).collect();
        let others = pools.iter().map(PathBuf::as_path).filter(|pool| !own.contains(pool));
        let mut clones = Self::default();
        for folder in own.iter().copied().chain(others) {
            let scanned = folder.to_owned();
            let found = match on_storage(&folder.join("."), move || scan(&scanned))? {
                Err(cause) if own.contains(folder) => {
                    let path = folder.to_owned();
                    return Err(backing::ChainError::Unreadable { path, cause }.into());
                }
                found => found.unwrap_or_default(),
            };
            for (base, clone) in found {
                clones.0.entry(base).or_default().push(clone);
            }
        }
        Ok(clones)
    }

    /// An image on this one, or on its overlay, that is not Kindred's own.
    pub(super) fn other_than_ours(&self, image: &Path, real_path: &Path) -> Option<PathBuf> {
        let overlay = names::overlay_of(image);
        let temporary = [image, &overlay].into_iter().flat_map(names::temporary_overlays);
        let ours: Vec<PathBuf> = temporary.chain([overlay.clone()]).collect();
        let is_ours = |clone: &PathBuf| ours.iter().any(|own| own.file_name() == clone.file_name());
        let bases = [real_path.to_owned(), mounts::real_path(&overlay)];
        let mut clones = bases.iter().filter_map(|base| self.0.get(base)).flatten();
        clones.find(|clone| !is_ours(clone)).cloned()
    }
}
