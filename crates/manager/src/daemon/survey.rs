//! Turns what the hosts' libvirt said into a snapshot, so far without sharing.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering;

use anyhow::Result;
use model::history::History;
use model::inventory::{Activity, Domain, Inventory};
use model::{
    Bytes, CacheKind, CacheResidency, Host, HostName, HostState, SharingClass, Snapshot, Vm, VmId,
    VmName,
};

use super::duplicates::Duplicate;
use super::hosts::Sighting;
use super::storage::survey::{self as storage, Storage};
use super::{Manager, duplicates, quotas, rules};
use crate::config::Config;

pub(super) struct Survey {
    pub(super) snapshot: Snapshot,
    /// One for each of the snapshot's VMs.
    pub(super) domains: Vec<Domain>,
    pub(super) unknown_in_rules: Vec<VmName>,
    pub(super) storage: Storage,
    pub(super) duplicates: Vec<Duplicate>,
    /// How many drains and retries had been stored when it was begun.
    pub(super) amendments: u64,
}

impl Survey {
    /// Asks all hosts now.
    pub(super) async fn take(manager: &Manager) -> Result<Self> {
        let amendments = manager.amendments.load(Ordering::SeqCst);
        let sightings = manager.hosts.look_at_all().await;
        duplicates::review(manager, &sightings).await;
        Ok(Self { amendments, ..Self::of(manager, &sightings)? })
    }

    pub(super) fn of(manager: &Manager, sightings: &[Sighting]) -> Result<Self> {
        Self::with_drained(manager, sightings, &manager.state.drained_datastores()?)
    }

    /// `drained` has the keys of datastores.
    pub(super) fn with_drained(
        manager: &Manager,
        sightings: &[Sighting],
        drained: &HashSet<String>,
    ) -> Result<Self> {
        let mut survey = Self::new(&manager.config, sightings);
        survey.amendments = manager.amendments.load(Ordering::SeqCst);
        storage::add(manager, sightings, drained, &mut survey)?;
        duplicates::hold(&mut survey, manager.duplicates.among(sightings));
        let datastores = survey.storage.places.iter().zip(&survey.snapshot.datastores);
        *manager.datastore_names.lock() =
            datastores.map(|(place, store)| (place.key.clone(), store.name.clone())).collect();
        quotas::add(manager, &mut survey).map(|()| survey)
    }

    /// Without the datastores.
    pub(super) fn new(config: &Config, sightings: &[Sighting]) -> Self {
        let homes = homes(sightings);
        let mut name_counts: HashMap<&VmName, usize> = HashMap::new();
        homes.iter().for_each(|home| *name_counts.entry(&home.domain.name).or_default() += 1);
        let vms =
            homes.iter().map(|home| vm(config, home, name_counts[&home.domain.name] > 1)).collect();
        let hosts = sightings.iter().map(|sighting| host(config, sighting)).collect();
        let domains: Vec<Domain> = homes.into_iter().map(|home| home.domain.clone()).collect();
        let snapshot = Snapshot { policy: config.policy.clone(), ..Snapshot::new(hosts, vms) };
        let (rules, unknown_in_rules) = rules::gather(&config.rules, &snapshot.vms, &domains);
        Self {
            snapshot: Snapshot { rules, ..snapshot },
            domains,
            unknown_in_rules,
            storage: Storage::default(),
            duplicates: Vec::new(),
            amendments: 0,
        }
    }

    /// Without the VMs that have gone since.
    pub(super) fn of_known_vms(&self, mut sharing: Vec<SharingClass>) -> Vec<SharingClass> {
        let known = self.snapshot.vm_numbers();
        sharing.iter_mut().for_each(|class| class.vms.retain(|vm| known.contains_key(vm)));
        sharing.retain(|class| !class.vms.is_empty());
        sharing
    }

    /// Takes over what an epoch measured. What a cache fetched holds only while no VM has changed hosts.
    pub(super) fn recall(&mut self, measured: &Snapshot) {
        self.snapshot.sharing = self.of_known_vms(measured.sharing.clone());
        self.snapshot.earlier_sharing = measured
            .earlier_sharing
            .iter()
            .map(|sharing| self.of_known_vms(sharing.clone()))
            .collect();
        self.snapshot.measurement = measured.measurement.clone();
        let datastores: HashSet<_> =
            self.snapshot.datastores.iter().map(|store| &store.name).collect();
        let (numbers, mut is_unchanged) = (measured.vm_numbers(), true);
        for (vm, then) in self.snapshot.vms.iter_mut().filter_map(|vm| {
            numbers.get(&vm.name).map(|&number| (vm, &measured.vms[number as usize]))
        }) {
            (vm.unmeasured, vm.fresh_percent) = (then.unmeasured, then.fresh_percent);
            vm.miss_ratios = then.miss_ratios.clone();
            vm.reads = then
                .reads
                .clone()
                .filter(|reads| vm.host == then.host && datastores.contains(&reads.datastore));
            is_unchanged &= vm.host == then.host;
        }
        for store in &mut self.snapshot.datastores {
            store.cache_size = measured
                .datastores
                .iter()
                .find(|then| then.name == store.name)
                .map_or(Bytes::ZERO, |then| then.cache_size);
        }
        for host in self.snapshot.hosts.iter_mut().filter(|_| is_unchanged) {
            host.fetched = measured
                .hosts
                .iter()
                .find(|then| then.name == host.name)
                .and_then(|then| then.fetched);
        }
    }

    /// Adds the storms, and what the caches hold for their VMs.
    pub(super) fn add_history(&mut self, history: &History) {
        history.add_to(&mut self.snapshot);
        let Some(summary) = &mut self.snapshot.history else { return };
        let vms = self.snapshot.vms.iter().zip(&self.domains);
        summary.set_held(vms.filter_map(|(vm, domain)| {
            Some(CacheResidency { vm: vm.name.clone(), size: domain.held_in_cache? })
        }));
    }

    pub(super) fn find(&self, name: &VmName) -> Option<(&Vm, &Domain)> {
        self.snapshot.vms.iter().zip(&self.domains).find(|(vm, _)| vm.name == *name)
    }
}

/// With the default settings and no datastores. Also the id of each of its VMs.
pub(crate) fn snapshot_without_nodes(hosts: Vec<(HostName, Inventory)>) -> (Snapshot, Vec<VmId>) {
    let sighting = |(name, inventory): (HostName, Inventory)| Sighting {
        name,
        inventory: Some(inventory.into()),
        seen_at: None,
        problem: None,
        drained: false,
    };
    let sightings: Vec<_> = hosts.into_iter().map(sighting).collect();
    let Survey { snapshot, domains, .. } = Survey::new(&Config::default(), &sightings);
    (snapshot, domains.iter().map(|domain| domain.id).collect())
}

struct Home<'a> {
    host: &'a Sighting,
    domain: &'a Domain,
    /// Whether it is also active on another host.
    in_transit: bool,
    other_end: Option<&'a Sighting>,
}

/// Each VM once, by name. Several hosts list a VM while it migrates, or when it is defined on all of them.
fn homes(sightings: &[Sighting]) -> Vec<Home<'_>> {
    let mut listings: HashMap<VmId, Vec<(&Sighting, &Domain)>> = HashMap::new();
    for host in sightings {
        for domain in host.inventory.iter().flat_map(|inventory| &inventory.domains) {
            listings.entry(domain.id).or_default().push((host, domain));
        }
    }
    let claim = |(host, domain): &(&Sighting, &Domain)| {
        (domain.activity != Activity::Stopped, host.problem.is_none(), domain.activity)
    };
    // A target that still receives the VM does not have it, even if its source is out of reach.
    let rank = |listing: &(&Sighting, &Domain)| {
        let (is_active, answers, activity) = claim(listing);
        let (host, domain) = listing;
        let has_it = answers && activity != Activity::Migrating;
        // Where both ends look alike, a drained host must not look empty.
        let is_leaving = (!domain.is_incoming, host.drained && activity == Activity::Migrating);
        (is_active, has_it, activity, is_leaving, answers)
    };
    let homes = listings.into_values().filter_map(|listed| {
        let active =
            listed.iter().filter(|listing| matches!(claim(listing), (true, true, _))).count();
        let &(host, domain) = listed.iter().rev().max_by_key(|listing| rank(listing))?;
        let other_end = listed.iter().find(|listing| {
            listing.0.name != host.name && matches!(claim(listing), (true, true, _))
        });
        Some(Home {
            host,
            domain,
            other_end: other_end.map(|&(host, _)| host),
            in_transit: active > 1 || domain.activity == Activity::Migrating,
        })
    });
    let mut homes: Vec<Home> = homes.collect();
    homes.sort_by_key(|home| (&home.domain.name, home.domain.id));
    homes
}

fn host(config: &Config, sighting: &Sighting) -> Host {
    let facts = config.host(&sighting.name);
    let (memory, cpus) = sighting
        .inventory
        .as_ref()
        .map_or((Bytes::ZERO, 0), |inventory| (inventory.memory, inventory.cpus));
    let seen = sighting.inventory.as_ref().and_then(|inventory| inventory.cache.as_ref());
    Host {
        provides: sighting
            .inventory
            .iter()
            .flat_map(|inventory| inventory.provides.clone())
            .collect(),
        reserved_memory: facts.reserved_memory
            + sighting.inventory.iter().map(|inventory| inventory.own_memory).sum(),
        rack: facts.rack,
        state: match facts.state {
            _ if sighting.problem.is_some() => HostState::Offline,
            HostState::Online if sighting.drained => HostState::Maintenance,
            state => state,
        },
        network: facts.network,
        huge_pages: sighting
            .inventory
            .iter()
            .flat_map(|inventory| inventory.huge_pages.clone())
            .collect(),
        cache: facts.cache.unwrap_or(if seen.is_some() {
            CacheKind::Content
        } else {
            CacheKind::None
        }),
        cache_size: facts
            .cache_size
            .or(seen.filter(|_| facts.cache.is_none()).map(|cache| cache.size)),
        ..Host::new(sighting.name.clone(), memory, cpus)
    }
}

fn vm(
    config: &Config,
    &Home { host, domain, in_transit, other_end }: &Home,
    name_is_taken: bool,
) -> Vm {
    let mut obstacles = domain.immovable.clone();
    obstacles.extend(in_transit.then(|| "it is migrating".to_owned()));
    let mut name = domain.name.clone();
    if name_is_taken {
        obstacles.push("a VM on another host has the same name".to_owned());
        name = format!("{:.100} ({})", name.as_str(), domain.id).parse().unwrap_or(name);
    }
    Vm {
        state: domain.activity.state(),
        tenant: domain.tenant.clone(),
        // A content cache that the operator has declared is taken to serve every disk.
        cached: domain.is_cached || config.host(&host.name).cache == Some(CacheKind::Content),
        image: domain.image.as_ref().map(|(path, _)| path.clone()),
        image_size: domain.image.as_ref().map(|(_, size)| *size),
        needs: domain.needs.clone(),
        page_size: domain.page_size,
        cpu_used: domain.cpu_used,
        network_used: domain.network_used,
        moving_to: other_end.map(|host| host.name.clone()),
        immovable: (!obstacles.is_empty()).then(|| obstacles.join("; ")),
        ..Vm::new(name, Some(host.name.clone()), domain.memory, domain.vcpus)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(crate) fn sighting(host: &str, domains: &[(u128, &str, Activity)]) -> Sighting {
        let domain = |&(id, name, activity): &(u128, &str, Activity)| Domain {
            has_channel: true,
            ..Domain::new(id.into(), name.parse().unwrap(), activity, Bytes::gib(1), 1)
        };
        let inventory = Inventory {
            driver: model::inventory::Driver::Qemu,
            memory: Bytes::gib(8),
            own_memory: Bytes::ZERO,
            cpus: 4,
            domains: domains.iter().map(domain).collect(),
            cache: None,
            provides: Vec::new(),
            huge_pages: Vec::new(),
            storage: Default::default(),
            hung_mounts: Vec::new(),
        };
        Sighting {
            name: host.parse().unwrap(),
            inventory: Some(inventory.into()),
            seen_at: None,
            problem: None,
            drained: false,
        }
    }

    #[test]
    fn a_vm_in_mid_migration_is_on_its_source_though_that_is_out_of_reach() {
        let mut source = sighting("h1", &[(1, "moving", Activity::Running)]);
        source.problem = Some("its node does not answer".to_owned());
        let target = sighting("h2", &[(1, "moving", Activity::Migrating)]);
        let vm = Survey::new(&Config::default(), &[source, target]).snapshot.vms.remove(0);
        assert_eq!([vm.host, vm.moving_to], ["h1".parse().ok(), "h2".parse().ok()]);
    }

    #[test]
    fn a_vm_that_is_paused_at_both_ends_is_still_on_its_source() {
        let host_of = |ends: &[Sighting]| {
            let vm = Survey::new(&Config::default(), ends).snapshot.vms.remove(0);
            vm.host.unwrap()
        };
        for (source, target) in [(0, 1), (1, 0)] {
            let paused =
                || ["h1", "h2"].map(|host| sighting(host, &[(1, "a", Activity::Migrating)]));
            let mut ends = paused();
            let inventory = ends[target].inventory.as_mut().unwrap();
            std::sync::Arc::make_mut(inventory).domains[0].is_incoming = true;
            ends[target].drained = true;
            assert_eq!(host_of(&ends), ends[source].name);

            let mut ends = paused();
            ends[source].drained = true;
            assert_eq!(host_of(&ends), ends[source].name);
        }
    }

    #[test]
    fn a_vm_that_two_hosts_list_counts_once_and_two_vms_of_one_name_twice() {
        use Activity::{Migrating, Running, Stopped};
        let first = sighting(
            "h1",
            &[(1, "defined", Stopped), (2, "moving", Running), (3, "twin", Running)],
        );
        let second = sighting(
            "h2",
            &[(1, "defined", Running), (2, "moving", Migrating), (4, "twin", Running)],
        );
        let snapshot = Survey::new(&Config::default(), &[first, second]).snapshot;
        snapshot.validate().unwrap();
        assert_eq!(snapshot.vms[1].moving_to.as_ref().unwrap().as_str(), "h2");
        let seen: Vec<_> = snapshot
            .vms
            .iter()
            .map(|vm| (vm.host.as_ref().unwrap().as_str(), vm.immovable.is_some()))
            .collect();
        assert_eq!(seen, [("h2", false), ("h1", true), ("h1", true), ("h2", true)]);
    }
}
