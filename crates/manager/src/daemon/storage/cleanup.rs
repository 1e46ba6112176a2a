//! Deletes the images that moves have left, when an operator says so.

use anyhow::{Result, bail};
use protocol::peer::Command;

use crate::BadInput;
use crate::daemon::Manager;
use crate::daemon::hosts::Sighting;
use crate::state::Leftover;
use crate::views::{KeptImage, LeftoverKind, Removal};

/// With no `ids`, all but the doubtful ones. With `forget`, the files stay and only the records go.
pub(in crate::daemon) async fn clean(
    manager: &Manager,
    ids: &[i64],
    forget: bool,
    by: &str,
) -> Result<Vec<KeptImage>> {
    let mut images = manager.state.leftovers()?;
    if let Some(id) = ids.iter().find(|id| images.iter().all(|image| image.id != **id)) {
        bail!(BadInput(format!("there is no old image {id}; `kindred clean` lists them")));
    }
    images.retain(|image| ids.is_empty() || ids.contains(&image.id));
    let sightings = manager.hosts.look_at_all().await;
    for image in &mut images {
        let removal = match image.leftover.kind {
            _ if forget => Ok(()),
            LeftoverKind::Doubtful if ids.is_empty() => {
                Err("it may hold the disk's last writes; give its number to delete it".to_owned())
            }
            _ => remove(manager, &sightings, &image.leftover).await,
        };
        if removal.is_ok() {
            manager.state.forget_leftover(image.id)?;
            tracing::info!(image = %image.leftover.image, by, forget, "cleaned up");
        }
        image.outcome = Some(removal.map_or_else(Removal::Kept, |()| {
            if forget { Removal::Forgotten } else { Removal::Deleted }
        }));
    }
    Ok(images)
}

async fn remove(
    manager: &Manager,
    sightings: &[Sighting],
    leftover: &Leftover,
) -> Result<(), String> {
    for host in sightings {
        let inventory = host.inventory.as_ref().filter(|_| host.problem.is_none());
        let inventory = inventory
            .ok_or_else(|| format!("{} is out of reach, and a VM there may use it", host.name))?;
        if !inventory.storage.unread.is_empty() {
            return Err(format!("a VM on {} cannot be read just now, and may use it", host.name));
        }
        if let Some((vm, _)) =
            inventory.storage.in_use.iter().find(|(_, image)| image.may_be(&leftover.image))
        {
            let name =
                inventory.domain(*vm).map_or(vm.to_string(), |domain| domain.name.to_string());
            return Err(format!("a definition of {name} on {} names it", host.name));
        }
    }
    let order = Command::Remove(leftover.image.clone(), manager.config.export_folders());
    manager
        .hosts
        .ask(&leftover.host, order)
        .await
        .map(drop)
        .map_err(|error| format!("{}: {error}", leftover.host))
}
