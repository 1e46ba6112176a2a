//! Datastores and disks in the shape that planning needs: numbers for names, and limits worked out.

use std::collections::{HashMap, HashSet};
use std::ops::Index;

use model::{
    DatastoreName, Disk, DiskName, HostName, HostState, LoadModel, Move, RuleKind, Snapshot,
};

use crate::reasons::DiskImmobility;
use crate::resources::DatastoreResource;
use crate::rules::{connected, ignored_vms};

/// What disks ask of a datastore. The integers are wide enough for any sum that a snapshot can hold.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Demand {
    pub(crate) space: i128,
    pub(crate) bandwidth: i128,
    /// BASIL's L, in outstanding I/Os of the usual kind.
    pub(crate) load: f64,
    pub(crate) outstanding: f64,
}

impl Index<DatastoreResource> for Demand {
    type Output = i128;

    fn index(&self, resource: DatastoreResource) -> &i128 {
        match resource {
            DatastoreResource::Space => &self.space,
            DatastoreResource::Bandwidth => &self.bandwidth,
        }
    }
}

impl Demand {
    /// `sign` is 1 or -1.
    pub(crate) fn add(&mut self, other: Self, sign: i8) {
        self.space += i128::from(sign) * other.space;
        self.bandwidth += i128::from(sign) * other.bandwidth;
        self.load = (self.load + f64::from(sign) * other.load).max(0.0);
        self.outstanding = (self.outstanding + f64::from(sign) * other.outstanding).max(0.0);
    }
}

pub(crate) struct DatastoreFacts<'a> {
    pub(crate) limit: Demand,
    pub(crate) hosts: Option<HashSet<&'a HostName>>,
}

pub(crate) struct DiskFacts<'a> {
    pub(crate) demand: Demand,
    pub(crate) origin: Option<usize>,
    /// Where its VM runs once the VMs have moved.
    pub(crate) host: Option<&'a HostName>,
    /// Why it cannot move once it has a datastore.
    pub(crate) hold: Option<DiskImmobility>,
    pub(crate) rules: Vec<usize>,
    unit: usize,
}

pub(crate) struct StorageFacts<'a> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) stores: Vec<DatastoreFacts<'a>>,
    pub(crate) disks: Vec<DiskFacts<'a>>,
    /// The disks of each of the snapshot's disk rules.
    pub(crate) rules: Vec<Vec<usize>>,
    /// Disks that together rules bind to each other. Every disk is in exactly one, most often alone.
    pub(crate) units: Vec<Vec<usize>>,
}

/// A datastore of unknown bandwidth has this much.
const UNLIMITED: i128 = 1 << 100;

/// Scaled so that over P it is a latency in ms. K5, the speed of the device that was calibrated, drops out.
fn load(model: &LoadModel, disk: &Disk) -> f64 {
    let outstanding = disk.outstanding_ios.unwrap_or(0.0);
    let cost = |kib: f64, read: f64, random: f64| {
        (model.k2 + kib) * (model.k3 + read / 100.0) * (model.k4 + random / 100.0)
    };
    let kib = |size: model::Bytes| size.get() as f64 / 1024.0;
    let usual =
        cost(kib(Disk::USUAL_IO_SIZE), Disk::USUAL_READ_PERCENT, Disk::USUAL_RANDOM_PERCENT);
    let own = cost(
        kib(disk.io_size.unwrap_or(Disk::USUAL_IO_SIZE)),
        disk.read_percent.unwrap_or(Disk::USUAL_READ_PERCENT),
        disk.random_percent.unwrap_or(Disk::USUAL_RANDOM_PERCENT),
    );
    // The paper has no workload below one outstanding I/O. K1 fades out there, or an idle disk would be a load.
    (model.k1 * outstanding.min(1.0) + outstanding) * own / usual
}

impl<'a> StorageFacts<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot, moves: &'a [Move]) -> Self {
        let policy = &snapshot.policy;
        let stores = snapshot.datastores.iter().map(|store| {
            let share =
                |all: model::Bytes, percent: f64| i128::from(all.scaled(percent / 100.0).get());
            let limit = Demand {
                space: share(store.capacity, policy.space_limit_percent),
                bandwidth: store
                    .bandwidth
                    .map_or(UNLIMITED, |all| share(all, policy.bandwidth_limit_percent)),
                ..Demand::default()
            };
            DatastoreFacts {
                limit,
                hosts: store.hosts.as_ref().map(|hosts| hosts.iter().collect()),
            }
        });
        let mut disks = disk_facts(snapshot, moves);
        let rules = snapshot.disk_rule_members();
        for (number, (rule, members)) in snapshot.disk_rules.iter().zip(&rules).enumerate() {
            for &disk in members {
                disks[disk].rules.push(number);
                if rule.kind == RuleKind::Ignore {
                    disks[disk].hold = Some(DiskImmobility::Ignored);
                }
            }
        }
        let together = snapshot
            .disk_rules
            .iter()
            .zip(&rules)
            .filter(|(rule, _)| rule.kind == RuleKind::Together);
        let units = connected(disks.len(), together.map(|(_, members)| &members[..]));
        for (unit, members) in units.iter().enumerate() {
            for &disk in members.iter() {
                disks[disk].unit = unit;
            }
        }
        Self { snapshot, stores: stores.collect(), disks, rules, units }
    }

    pub(crate) fn datastore_name(&self, store: usize) -> DatastoreName {
        self.snapshot.datastores[store].name.clone()
    }

    pub(crate) fn disk_names(&self, disks: impl IntoIterator<Item = usize>) -> Vec<DiskName> {
        disks.into_iter().map(|disk| self.snapshot.disks[disk].name.clone()).collect()
    }

    pub(crate) fn unit_of(&self, disk: usize) -> &[usize] {
        &self.units[self.disks[disk].unit]
    }

    pub(crate) fn demand(&self, disks: impl IntoIterator<Item = usize>) -> Demand {
        let mut sum = Demand::default();
        for disk in disks {
            sum.add(self.disks[disk].demand, 1);
        }
        sum
    }

    pub(crate) fn is_online(&self, store: usize) -> bool {
        self.snapshot.datastores[store].state == HostState::Online
    }

    /// BASIL's P.
    pub(crate) fn performance(&self, store: usize) -> Option<f64> {
        self.snapshot.datastores[store].performance
    }
}

fn disk_facts<'a>(snapshot: &'a Snapshot, moves: &'a [Move]) -> Vec<DiskFacts<'a>> {
    if snapshot.disks.is_empty() {
        return Vec::new();
    }
    let stores: HashMap<_, usize> =
        snapshot.datastores.iter().map(|store| &store.name).zip(0..).collect();
    let offline = snapshot.hosts.iter().filter(|host| host.state == HostState::Offline);
    let offline: HashSet<&HostName> = offline.map(|host| &host.name).collect();
    let destinations: HashMap<_, _> = moves.iter().map(|step| (&step.vm, &step.to)).collect();
    let ignored = ignored_vms(snapshot);
    let vms = snapshot.vm_numbers();
    let facts = snapshot.disks.iter().map(|disk| {
        let origin = disk.datastore.as_ref().and_then(|name| stores.get(name)).copied();
        let number = disk.vm.as_ref().and_then(|name| vms.get(name)).map(|&vm| vm as usize);
        let vm = number.map(|vm| &snapshot.vms[vm]);
        let host = vm.and_then(|vm| destinations.get(&vm.name).copied().or(vm.host.as_ref()));
        let hold = if let Some(obstacle) = &disk.immovable {
            Some(DiskImmobility::Immovable(obstacle.clone()))
        } else if origin.is_some_and(|store| snapshot.datastores[store].state == HostState::Offline)
        {
            Some(DiskImmobility::DatastoreOffline)
        } else if host.is_some_and(|host| offline.contains(host)) {
            Some(DiskImmobility::HostOffline)
        } else if vm.is_some_and(|vm| vm.moving_to.is_some()) {
            Some(DiskImmobility::VmMigrating)
        } else if number.is_some_and(|vm| ignored.contains(&vm)) {
            Some(DiskImmobility::VmIgnored)
        } else {
            None
        };
        DiskFacts {
            demand: Demand {
                space: disk.size.get().into(),
                bandwidth: disk.bandwidth.unwrap_or_default().get().into(),
                load: load(&snapshot.policy.load_model, disk),
                outstanding: disk.outstanding_ios.unwrap_or(0.0),
            },
            origin,
            host,
            hold,
            rules: Vec::new(),
            unit: 0,
        }
    });
    facts.collect()
}
