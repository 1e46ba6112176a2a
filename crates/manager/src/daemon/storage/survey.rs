//! Puts the datastores and disks that the hosts see into the snapshot, with what has been measured of them.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::Result;
use model::images::{HostDatastore, HostDisk, Location, Space};
use model::{Bytes, Datastore, DatastoreName, Disk, DiskRule, HostName, HostState, VmId};
use workload::device::Fit;

use super::key;
use crate::config::{Config, DatastoreConfig};
use crate::daemon::Manager;
use crate::daemon::hosts::Sighting;
use crate::daemon::survey::Survey;

/// What the manager knows beyond the snapshot, in the same order.
#[derive(Default)]
pub(in crate::daemon) struct Storage {
    pub(in crate::daemon) places: Vec<Place>,
    pub(in crate::daemon) disks: Vec<(HostName, HostDisk)>,
    /// On what kindred.toml names and the cluster does not have.
    pub(in crate::daemon) notes: Vec<String>,
}

pub(in crate::daemon) struct Place {
    pub(in crate::daemon) key: String,
    pub(in crate::daemon) location: Location,
    /// Where new images go, from the location.
    pub(in crate::daemon) folder: String,
    /// The snapshot counts these as free.
    pub(in crate::daemon) leftovers: Bytes,
    pub(in crate::daemon) fit: Option<Fit>,
}

/// One datastore, as all hosts together see it.
#[derive(Default)]
struct Found<'a> {
    views: Vec<(&'a Sighting, &'a HostDatastore)>,
    location: Option<&'a Location>,
    disks: Vec<usize>,
}

impl Found<'_> {
    fn own_host(&self) -> Option<&HostName> {
        self.views.iter().find(|(_, seen)| seen.shared_as.is_none()).map(|(host, _)| &host.name)
    }

    fn pool(&self) -> Option<&(String, String)> {
        self.views.iter().filter_map(|(_, seen)| seen.pool.as_ref()).min()
    }

    /// By the host that was asked last.
    fn space(&self) -> Option<Space> {
        let views = self.views.iter().filter(|(host, _)| host.problem.is_none());
        let spaces = views.filter_map(|(host, seen)| Some((host.seen_at, seen.space?)));
        spaces.max_by_key(|(seen_at, _)| *seen_at).map(|(_, space)| space)
    }

    /// The hosts whose VMs can have disks on it, or `None` for all. kindred.toml may have `named` them.
    fn reach(
        &self,
        location: &Location,
        named: Option<&[HostName]>,
        sightings: &[Sighting],
    ) -> Option<Vec<HostName>> {
        let is_nbd = matches!(location, Location::Nbd { .. });
        let is_everywhere =
            self.own_host().is_none() && (is_nbd || matches!(location, Location::Other(_)));
        let seen_by: HashSet<&HostName> = self.views.iter().map(|(host, _)| &host.name).collect();
        let reaching = sightings.iter().filter(|host| {
            let is_unable = is_nbd
                && host.inventory.as_ref().is_some_and(|inventory| inventory.storage.lacks_nbd);
            !is_unable
                && named.map_or(is_everywhere || seen_by.contains(&host.name), |named| {
                    named.contains(&host.name)
                })
        });
        let hosts: Vec<HostName> = reaching.map(|host| host.name.clone()).collect();
        (!is_everywhere || hosts.len() < sightings.len()).then_some(hosts)
    }

    /// Its name in kindred.toml, or its pool's, or its location; and for a host's own, `@` and the host.
    fn name_and_settings<'c>(
        &self,
        config: &'c Config,
        location: &Location,
    ) -> (String, Option<&'c DatastoreConfig>) {
        let given = config
            .datastores
            .iter()
            .find(|(_, settings)| settings.location.as_ref() == Some(location));
        let name = given
            .map(|(name, _)| name.as_str().to_owned())
            .or(self.pool().map(|(pool, _)| pool.clone()));
        let name = format!("{:.200}", name.unwrap_or(location.to_string()))
            + &self.own_host().map(|host| format!("@{host:.200}")).unwrap_or_default();
        let by_name = config
            .datastores
            .iter()
            .find(|(named, settings)| named.as_str() == name && settings.location.is_none());
        (name, given.or(by_name).map(|(_, settings)| settings))
    }
}

pub(in crate::daemon) fn add(
    manager: &Manager,
    sightings: &[Sighting],
    drained: &HashSet<String>,
    survey: &mut Survey,
) -> Result<()> {
    let (config, history) = (&manager.config, manager.io.lock());
    let vms: HashMap<VmId, _> =
        survey.domains.iter().map(|domain| domain.id).zip(&survey.snapshot.vms).collect();
    let hosts =
        || sightings.iter().filter_map(|host| Some((host, &host.inventory.as_ref()?.storage)));
    let mut users: HashMap<&str, Vec<_>> = HashMap::new();
    for (host, storage) in hosts() {
        for (vm, image) in &storage.in_use {
            users.entry(image.file_name()).or_default().push((
                vm,
                image,
                key(&host.name, &image.location, &storage.datastores),
            ));
        }
    }
    let (mut found, mut disks, mut seen_disks) =
        (BTreeMap::<String, Found>::new(), Vec::new(), Vec::new());
    for (host, storage) in hosts() {
        for seen in &storage.datastores {
            let entry =
                found.entry(key(&host.name, &seen.location, &storage.datastores)).or_default();
            entry.views.push((host, seen));
            entry.location = Some(&seen.location);
        }
        // A node speaks only for the VMs that are on its host.
        let mut names = HashSet::new();
        for (seen, vm) in storage.disks.iter().filter_map(|seen| {
            Some((seen, *vms.get(&seen.vm).filter(|vm| vm.host.as_ref() == Some(&host.name))?))
        }) {
            let Some(name) = format!("{}/{}", vm.name.as_str(), seen.target)
                .parse()
                .ok()
                .filter(|_| !seen.target.contains('/') && names.insert((seen.vm, &seen.target)))
            else {
                continue;
            };
            let (place, figures) = (
                key(&host.name, &seen.image.location, &storage.datastores),
                history.figures(&(seen.vm, seen.target.clone())),
            );
            let mut others = users.get(seen.image.file_name()).into_iter().flatten();
            let is_shared = others.any(|(vm, image, theirs)| {
                **vm != seen.vm
                    && image.may_be(&seen.image)
                    && (**image != seen.image || *theirs == place)
            });
            let entry = found.entry(place).or_default();
            entry.location = Some(&seen.image.location);
            entry.disks.push(disks.len());
            disks.push(Disk {
                vm: Some(vm.name.clone()),
                outstanding_ios: figures.outstanding_ios.map(|outstanding| outstanding.min(1e6)),
                io_size: figures.io_size.map(|size| size.min(Disk::MAX_SIZE)),
                read_percent: figures.read_percent,
                random_percent: figures.random_percent,
                bandwidth: figures.bandwidth.map(|rate| rate.min(Disk::MAX_SIZE)),
                immovable: seen
                    .immovable
                    .clone()
                    .or(is_shared.then(|| "another VM names its image too".to_owned())),
                movable_by_hand: seen.is_movable_by_hand && !is_shared,
                ..Disk::new(name, seen.size.min(Disk::MAX_SIZE), None)
            });
            seen_disks.push((host.name.clone(), seen.clone()));
        }
    }

    let leftovers = manager.state.leftovers()?;
    let (mut storage, mut datastores, mut names) = (Storage::default(), Vec::new(), HashSet::new());
    for (key, found, location) in
        found.iter().filter_map(|(key, found)| Some((key, found, found.location?)))
    {
        let (name, settings) = found.name_and_settings(config, location);
        if found.disks.is_empty()
            && found.pool().is_none()
            && settings.is_none()
            && !drained.contains(key)
            && !matches!(location, Location::Store(_))
        {
            continue;
        }
        let is_first = names.insert(name.clone());
        let name: DatastoreName =
            if is_first { name } else { format!("{name} ({})", datastores.len()) }.parse()?;
        found.disks.iter().for_each(|&disk| disks[disk].datastore = Some(name.clone()));
        let is_in_use = found.disks.iter().any(|&disk| seen_disks[disk].1.is_writable);
        let closed = match (settings, found.space()) {
            (_, None) if matches!(location, Location::Nbd { .. }) => {
                Some("kindred.toml names no folder for it that a host has")
            }
            (_, None) => Some("no host can make images there"),
            (None, _) if found.own_host().is_some() => {
                Some("it is one host's own, and kindred.toml does not name it")
            }
            (None, _) if !is_in_use => {
                Some("it holds no VM's disk, and kindred.toml does not name it")
            }
            _ => None,
        };
        let settings = settings.cloned().unwrap_or_default();
        let is_here = |host: &HostName| found.own_host().is_none_or(|own| own == host);
        let kept = leftovers
            .iter()
            .map(|kept| &kept.leftover)
            .filter(|kept| kept.image.location == *location && is_here(&kept.host));
        let (held, kept): (Bytes, Bytes) = (
            found.disks.iter().map(|&disk| disks[disk].size).sum(),
            kept.map(|kept| kept.size_bytes).sum(),
        );
        // Where nobody can tell its size, it is never too full.
        let space = found
            .space()
            .unwrap_or(Space { capacity: Bytes::new(u64::MAX), free: Bytes::new(u64::MAX) });
        let capacity =
            settings.capacity.map_or(space.capacity, |most| most.min(space.free + held + kept));
        let fit = history.fit(key);
        let trusted = fit.filter(Fit::is_trusted);

        datastores.push(Datastore {
            other_used: if settings.capacity.is_some() {
                Bytes::ZERO
            } else {
                space.capacity - space.free - held - kept
            },
            performance: settings.performance.or(trusted.map(|fit| fit.performance)),
            idle_latency_ms: trusted.map(|fit| fit.idle_latency_ms),
            bandwidth: settings.bandwidth,
            hosts: found.reach(location, settings.hosts.as_deref(), sightings),
            state: if drained.contains(key) && settings.state == HostState::Online {
                HostState::Maintenance
            } else {
                settings.state
            },
            closed: closed.map(str::to_owned),
            cached: matches!(location, Location::Store(_)),
            ..Datastore::new(name, capacity)
        });
        let folder = found.pool().map(|(_, folder)| folder.clone()).unwrap_or_default();
        storage.places.push(Place {
            key: key.clone(),
            location: location.clone(),
            folder,
            leftovers: kept,
            fit,
        });
    }
    let is_found = |name: &&DatastoreName| {
        names.iter().any(|known| {
            known
                .strip_prefix(name.as_str())
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('@'))
        })
    };
    storage.notes.extend(config.datastores.keys().filter(|name| !is_found(name)).map(|name| {
        format!("kindred.toml describes the datastore {name}, which no host has; check its location against `kindred datastores`.")
    }));
    survey.snapshot.disk_rules = known_rules(&config.disk_rules, &disks, &mut storage.notes);
    (survey.snapshot.datastores, survey.snapshot.disks) = (datastores, disks);
    survey.storage = Storage { disks: seen_disks, ..storage };
    Ok(())
}

/// A rule outlives its disks, and still holds for the rest.
fn known_rules(configured: &[DiskRule], disks: &[Disk], notes: &mut Vec<String>) -> Vec<DiskRule> {
    let known: HashSet<_> = disks.iter().map(|disk| &disk.name).collect();
    let rules = configured.iter().cloned().map(|mut rule| {
        notes.extend(
            rule.disks.extract_if(.., |name| !name.is_pattern() && !known.contains(name)).map(
                |name| {
                    let advice = model::text::suggest(
                        name.as_str(),
                        disks.iter().map(|disk| disk.name.as_str()),
                    );
                    format!("A rule in kindred.toml names {name}, which is no disk; {advice}")
                },
            ),
        );
        rule.disks.sort();
        rule.disks.dedup();
        rule
    });
    rules.collect()
}
