//! What `kindred datastores` shows, and what a plan's moves of disks have brought.

use std::collections::BTreeMap;

use anyhow::Result;
use model::images::Location;
use model::{Bytes, Datastore, DatastoreName, HostName};

use super::history::MIN_INTERVALS;
use crate::daemon::Manager;
use crate::daemon::hosts::Sighting;
use crate::daemon::survey::Survey;
use crate::views::{DatastoreStatus, DiskStatus, MeasuredDatastore, StorageStatus};

pub(in crate::daemon) async fn status(manager: &Manager) -> Result<StorageStatus> {
    let sightings = manager.hosts.look_at_all().await;
    let Survey { snapshot, storage, .. } = Survey::of(manager, &sightings)?;
    let mut held: BTreeMap<&DatastoreName, Bytes> = BTreeMap::new();
    for (name, size) in
        snapshot.disks.iter().filter_map(|disk| Some((disk.datastore.as_ref()?, disk.size)))
    {
        *held.entry(name).or_default() += size;
    }
    let history = manager.io.lock();
    let datastores =
        snapshot.datastores.iter().zip(&storage.places).map(|(datastore, place)| DatastoreStatus {
            location: place.location.clone(),
            used_bytes: held.get(&datastore.name).copied().unwrap_or_default()
                + datastore.other_used
                + place.leftovers,
            fit: place.fit,
            service: history.service(&place.key),
            hangs_on: hangs_on(datastore, &place.location, &sightings),
            datastore: datastore.clone(),
        });
    let disks = snapshot.disks.iter().zip(&storage.disks).map(|(disk, (_, seen))| DiskStatus {
        disk: disk.clone(),
        image: seen.image.to_string(),
        remark: history
            .remarks
            .get(&(seen.vm, seen.target.clone()))
            .map(|remark| (*remark).to_owned()),
    });
    Ok(StorageStatus {
        datastores: datastores.collect(),
        disks: disks.collect(),
        old_images: manager.state.leftovers()?,
        notes: storage.notes,
    })
}

fn hangs_on(datastore: &Datastore, location: &Location, sightings: &[Sighting]) -> Vec<HostName> {
    let Location::Folder(folder) = location else { return Vec::new() };
    // Two hosts can have different storage under one path.
    let has_it =
        |host: &&Sighting| datastore.hosts.as_ref().is_none_or(|hosts| hosts.contains(&host.name));
    let hangs = |host: &&Sighting| {
        let mut hung_mounts = host.inventory.iter().flat_map(|inventory| &inventory.hung_mounts);
        hung_mounts.any(|at| folder.starts_with(at))
    };
    sightings.iter().filter(has_it).filter(hangs).map(|host| host.name.clone()).collect()
}

/// What the plan's datastores give now. The first call for a plan counts.
pub(in crate::daemon) fn measure_before(
    manager: &Manager,
    plan: i64,
    survey: &Survey,
) -> Result<()> {
    let Some(record) =
        manager.state.plan(plan)?.filter(|record| record.measured_datastores.is_empty())
    else {
        return Ok(());
    };
    let places = survey.snapshot.datastores.iter().zip(&survey.storage.places);
    let touched = places.filter(|(datastore, _)| {
        record.plan.datastores.iter().any(|change| change.name == datastore.name)
    });
    let measured = touched.map(|(datastore, place)| MeasuredDatastore {
        name: datastore.name.clone(),
        key: place.key.clone(),
        before: manager.io.lock().service(&place.key),
        after: None,
    });
    manager.state.save_measured_datastores(plan, &measured.collect::<Vec<_>>())
}

/// Once enough intervals have passed since its last step, with no other plan run.
pub(super) fn measure_last_plan(manager: &Manager) -> Result<()> {
    let Some(mut last) = manager.state.last_plan_run()? else { return Ok(()) };
    let Some(ended_at) = last.ended_at() else {
        return Ok(());
    };
    let has_settled =
        manager.state.age(ended_at) >= manager.config.io_sample() * (MIN_INTERVALS as u32 + 1);
    if !has_settled
        || last.measured_datastores.iter().all(|datastore| datastore.after.is_some())
        || manager.is_moving()
    {
        return Ok(());
    }
    last.measured_datastores
        .iter_mut()
        .for_each(|datastore| datastore.after = Some(manager.io.lock().service(&datastore.key)));
    manager.state.save_measured_datastores(last.id, &last.measured_datastores)
}
