//! A snapshot's datastores. Each is put together from what all the hosts that reach it report.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use model::images::{HostDatastore, Location, Space};
use model::{Bytes, Datastore, DatastoreName, HostName, HostState, Sentence};
use workload::device::Fit;

use crate::assemble::Inputs;
use crate::assemble::view::{ClusterView, DatastoreDetails};
use crate::config::{Config, DatastoreConfig};
use crate::reasons::ClosedDatastore;
use crate::records::{DatastoreKey, HostInventory, OrphanRecord};

/// A datastore whose size nobody can tell is never too full.
const UNLIMITED: Space = Space { capacity: Bytes::new(u64::MAX), free: Bytes::new(u64::MAX) };

/// All that the hosts report of one datastore.
struct Reports<'a> {
    location: Location,
    by_host: Vec<(&'a HostInventory, &'a HostDatastore)>,
    /// The positions of its disks in the snapshot.
    disks: Vec<usize>,
}

impl Reports<'_> {
    fn new(location: &Location) -> Self {
        Self { location: location.clone(), by_host: Vec::new(), disks: Vec::new() }
    }

    /// The host whose local storage it is, if it is not shared.
    fn local_to(&self) -> Option<&HostName> {
        let local = self.by_host.iter().find(|(_, report)| report.shared_as.is_none());
        local.map(|(host, _)| &host.name)
    }

    /// The name of a libvirt pool on it, and that pool's folder.
    fn pool(&self) -> Option<&(String, String)> {
        self.by_host.iter().filter_map(|(_, report)| report.pool.as_ref()).min()
    }

    /// The newest figures of any host that answers.
    fn space(&self) -> Option<Space> {
        let answering = self.by_host.iter().filter(|(host, _)| host.answers());
        let spaces = answering.filter_map(|(host, report)| Some((host.asked_at, report.space?)));
        spaces.max_by_key(|(asked_at, _)| *asked_at).map(|(_, space)| space)
    }

    /// The hosts whose VMs can have disks on it, or `None` for all. kindred.toml may have `named` them.
    fn hosts(&self, named: Option<&[HostName]>, all: &[HostInventory]) -> Option<Vec<HostName>> {
        let is_nbd = matches!(self.location, Location::Nbd { .. });
        let is_on_network = is_nbd || matches!(self.location, Location::Other(_));
        let is_everywhere = is_on_network && self.local_to().is_none();
        let reporting: HashSet<_> = self.by_host.iter().map(|(host, _)| &host.name).collect();
        let reaches_it = |host: &&HostInventory| {
            let lacks_nbd = host.inventory.as_ref().is_some_and(|its| its.storage.lacks_nbd);
            match named {
                _ if is_nbd && lacks_nbd => false,
                Some(named) => named.contains(&host.name),
                None => is_everywhere || reporting.contains(&host.name),
            }
        };
        let hosts: Vec<_> = all.iter().filter(reaches_it).map(|host| host.name.clone()).collect();
        (!is_everywhere || hosts.len() < all.len()).then_some(hosts)
    }

    /// Its name is the one in kindred.toml, or its pool's, or its location. Local storage also gets `@HOST`.
    fn name_and_settings<'c>(&self, config: &'c Config) -> (String, Option<&'c DatastoreConfig>) {
        let configured = || config.datastores.iter();
        let by_location =
            configured().find(|(_, its)| its.location.as_ref() == Some(&self.location));
        let stem = match (by_location, self.pool()) {
            (Some((name, _)), _) => name.as_str().to_owned(),
            (None, Some((pool, _))) => pool.clone(),
            (None, None) => self.location.to_string(),
        };
        let name = match self.local_to() {
            Some(host) => format!("{stem:.200}@{host:.200}"),
            None => format!("{stem:.200}"),
        };
        let by_name =
            configured().find(|(known, its)| known.as_str() == name && its.location.is_none());
        (name, by_location.or(by_name).map(|(_, settings)| settings))
    }

    /// Why no disk may move to it, if none may.
    fn closed(&self, is_configured: bool, has_writable_disk: bool) -> Option<ClosedDatastore> {
        let is_nbd = matches!(self.location, Location::Nbd { .. });
        Some(match self.space() {
            None if is_nbd => ClosedDatastore::NoExportFolder,
            None => ClosedDatastore::CannotCreateImages,
            Some(_) if is_configured => return None,
            Some(_) if self.local_to().is_some() => ClosedDatastore::LocalAndNotConfigured,
            Some(_) if !has_writable_disk => ClosedDatastore::UnusedAndNotConfigured,
            Some(_) => return None,
        })
    }

    fn old_image_bytes(&self, old_images: &[OrphanRecord]) -> Bytes {
        let is_here = |host: &HostName| self.local_to().is_none_or(|local| local == host);
        let orphans = old_images.iter().map(|record| &record.orphan);
        let here = orphans.filter(|it| it.image.location == self.location && is_here(&it.host));
        here.map(|orphan| orphan.size_bytes).sum()
    }
}

/// `disk_keys` has the datastore of each of the snapshot's disks.
pub(super) fn add(
    view: &mut ClusterView,
    inputs: &Inputs,
    disk_keys: &[DatastoreKey],
) -> Result<()> {
    let mut names = HashSet::new();
    for (key, reports) in gather(view, inputs.hosts, disk_keys) {
        let (name, settings) = reports.name_and_settings(inputs.config);
        let is_of_interest = !reports.disks.is_empty()
            || reports.pool().is_some()
            || settings.is_some()
            || inputs.drained_datastores.contains(&key)
            || matches!(reports.location, Location::Store(_));
        if !is_of_interest {
            continue;
        }
        let is_unique = names.insert(name.clone());
        let position = view.snapshot.datastores.len();
        let name = if is_unique { name } else { format!("{name} ({position})") };
        add_one(view, inputs, name.parse()?, key, &reports, settings);
    }
    let is_found = |configured: &&DatastoreName| {
        let mut endings = names.iter().filter_map(|name| name.strip_prefix(configured.as_str()));
        endings.any(|ending| ending.is_empty() || ending.starts_with('@'))
    };
    let configured = inputs.config.datastores.keys();
    view.unknown_datastores = configured.filter(|name| !is_found(name)).cloned().collect();
    Ok(())
}

fn gather<'a>(
    view: &ClusterView,
    hosts: &'a [HostInventory],
    disk_keys: &[DatastoreKey],
) -> BTreeMap<DatastoreKey, Reports<'a>> {
    let mut all = BTreeMap::new();
    for host in hosts {
        let Some(inventory) = &host.inventory else { continue };
        let datastores = &inventory.storage.datastores;
        for report in datastores {
            let key = DatastoreKey::new(&host.name, &report.location, datastores);
            let reports = all.entry(key).or_insert_with(|| Reports::new(&report.location));
            reports.by_host.push((host, report));
        }
    }
    for (position, (key, disk)) in disk_keys.iter().zip(&view.disk_details).enumerate() {
        let location = &disk.reported.image.location;
        all.entry(key.clone()).or_insert_with(|| Reports::new(location)).disks.push(position);
    }
    all
}

fn add_one(
    view: &mut ClusterView,
    inputs: &Inputs,
    name: DatastoreName,
    key: DatastoreKey,
    reports: &Reports,
    settings: Option<&DatastoreConfig>,
) {
    let mut disk_bytes = Bytes::ZERO;
    let mut has_writable_disk = false;
    for &position in &reports.disks {
        let disk = &mut view.snapshot.disks[position];
        disk.datastore = Some(name.clone());
        disk_bytes += disk.size;
        has_writable_disk |= view.disk_details[position].reported.is_writable;
    }
    let closed = reports.closed(settings.is_some(), has_writable_disk);
    let settings = settings.cloned().unwrap_or_default();
    let old_image_bytes = reports.old_image_bytes(inputs.old_images);
    let space = reports.space().unwrap_or(UNLIMITED);
    let (capacity, other_used) = match settings.capacity {
        Some(limit) => (limit.min(space.free + disk_bytes + old_image_bytes), Bytes::ZERO),
        None => (space.capacity, space.capacity - space.free - disk_bytes - old_image_bytes),
    };
    let fit = inputs.io.fit(&key);
    let trusted_fit = fit.filter(Fit::is_trusted);
    let mut datastore = Datastore {
        other_used,
        performance: settings.performance.or(trusted_fit.map(|fit| fit.performance)),
        idle_latency_ms: trusted_fit.map(|fit| fit.idle_latency_ms),
        bandwidth: settings.bandwidth,
        hosts: reports.hosts(settings.hosts.as_deref(), inputs.hosts),
        state: match settings.state {
            HostState::Online if inputs.drained_datastores.contains(&key) => HostState::Maintenance,
            state => state,
        },
        cached: matches!(reports.location, Location::Store(_)),
        ..Datastore::new(name, capacity)
    };
    datastore.set_closed(closed.as_ref().map(Sentence::of));
    view.snapshot.datastores.push(datastore);
    view.datastore_details.push(DatastoreDetails {
        key,
        location: reports.location.clone(),
        folder: reports.pool().map(|(_, folder)| folder.clone()).unwrap_or_default(),
        old_image_bytes,
        fit,
    });
}
