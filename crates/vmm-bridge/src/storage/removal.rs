//! Deletes images that no VM uses.

use std::path::{Path, PathBuf};

use backing::{Backing, names};
use model::images::{Image, Location};

use super::{Storage, image_files};
use crate::error::{CallbackError, LibvirtError, Refusal};
use crate::host::mounts;

fn own_overlay(image: &Path) -> Option<PathBuf> {
    let overlay = backing::Image::qcow2(names::overlay_of(image));
    let read = overlay.clone();
    let backing = mounts::call(image, move |_| read.backing())?.ok()?;
    matches!(backing, Backing::File(under) if under.path == image).then_some(overlay.path)
}

impl Storage {
    /// Deletes an image that no definition on this host names. `in_store` deletes one from a kindred-store.
    pub fn remove(
        &self,
        image: &Image,
        in_store: impl FnOnce() -> Result<(), CallbackError>,
    ) -> Result<(), LibvirtError> {
        let inventory = self.inventory()?;
        if let Some((vm, _)) = inventory.in_use.iter().find(|(_, used)| used == image) {
            return Err(Refusal::ImageInUse(*vm).into());
        }
        if let Some(vm) = inventory.unread.first() {
            return Err(Refusal::ImageMayBeInUse(*vm).into());
        }
        if let Location::Store(_) = image.location {
            return Ok(in_store().map_err(Refusal::Callback)?);
        }
        let path = self.datastore_map.file(image).ok_or(Refusal::NoFolderToDeleteFrom)?;
        // An image that was frozen when it moved has left its overlay and its digests too.
        let overlay = own_overlay(&path).filter(|overlay| {
            let overlay = self.datastore_map.in_folder(overlay);
            inventory.in_use.iter().all(|(_, used)| *used != overlay)
        });
        let digests = overlay.is_some().then(|| names::digests_of(&path));
        for path in overlay.into_iter().chain(digests).chain([path]) {
            if let Err(cause) = image_files::remove(&path) {
                return Err(Refusal::DeleteFailed { path, cause }.into());
            }
        }
        self.refresh_pools(image);
        Ok(())
    }
}
