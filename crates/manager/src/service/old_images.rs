//! `kindred clean`: deletes the images that moves have left, once no VM can be using them.

use std::sync::Arc;

use model::Sentence;

use super::{Wiring, views};
use crate::api::{Clean, Error, OldImage, Removal};
use crate::db::OldImages;
use crate::fleet::Fleet;
use crate::reasons::KeptImageCause;
use crate::records::{Actor, HostInventory, OrphanKind, OrphanedImage};

pub(super) struct ImageCleaner {
    fleet: Arc<Fleet>,
    old_images: OldImages,
}

impl ImageCleaner {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self { fleet: wiring.fleet.clone(), old_images: wiring.database.old_images() }
    }

    pub(super) async fn clean(&self, call: &Clean, by: &Actor) -> Result<Vec<OldImage>, Error> {
        let Clean { ids, forget } = call;
        let mut records = self.old_images.all()?;
        if let Some(id) = ids.iter().find(|id| records.iter().all(|record| record.id != **id)) {
            return Err(Error::NoSuchImage(*id));
        }
        records.retain(|record| ids.is_empty() || ids.contains(&record.id));
        let hosts = self.fleet.fetch_inventories().await;
        let mut images = Vec::new();
        for record in records {
            let removal = match record.orphan.kind {
                _ if *forget => Ok(Removal::Forgotten),
                OrphanKind::Doubtful if ids.is_empty() => Err(KeptImageCause::MayHoldLastWrites),
                _ => self.delete(&record.orphan, &hosts).await.map(|()| Removal::Deleted),
            };
            let mut image = views::old_image(record);
            match removal {
                Ok(removal) => {
                    self.old_images.forget(image.id)?;
                    tracing::info!(image = %image.image, by = by.to_string(), forget, "cleaned up");
                    image.outcome = Some(removal);
                }
                Err(cause) => {
                    let Sentence { code, text } = Sentence::of(&cause);
                    image.outcome = Some(Removal::Kept(text));
                    image.outcome_code = Some(code);
                }
            }
            images.push(image);
        }
        Ok(images)
    }

    async fn delete(
        &self,
        orphan: &OrphanedImage,
        hosts: &[HostInventory],
    ) -> Result<(), KeptImageCause> {
        hosts.iter().try_for_each(|host| check_unused(orphan, host))?;
        let folders = self.fleet.export_folders();
        let removed = self.fleet.remove_image(&orphan.host, &orphan.image, folders).await;
        removed.map_err(|error| KeptImageCause::RemovalFailed { host: orphan.host.clone(), error })
    }
}

/// Fails unless the host is known to have no VM that names the image.
fn check_unused(orphan: &OrphanedImage, reported: &HostInventory) -> Result<(), KeptImageCause> {
    let host = reported.name.clone();
    let Some(inventory) = reported.current() else {
        return Err(KeptImageCause::HostOutOfReach(host));
    };
    if !inventory.storage.unread.is_empty() {
        return Err(KeptImageCause::VmUnreadable { host });
    }
    match inventory.storage.in_use.iter().find(|(_, image)| image.may_be(&orphan.image)) {
        Some(&(vm, _)) => {
            let name = inventory.domain(vm).map(|domain| domain.name.clone());
            Err(KeptImageCause::InUse { vm, name, host })
        }
        None => Ok(()),
    }
}
