//! Deletes images that no VM uses.

use model::images::{Image, Location};

use super::{Storage, image_files};
use crate::error::{CallbackError, LibvirtError, Refusal};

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
        if let Err(cause) = image_files::remove(&path) {
            return Err(Refusal::DeleteFailed { path, cause }.into());
        }
        self.refresh_pools(image);
        Ok(())
    }
}
