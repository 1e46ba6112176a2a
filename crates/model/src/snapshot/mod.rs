//! What was seen of a cluster: all that the planner may know.

mod host;
mod measurement;
mod need_table;
mod policy;
mod quotas;
mod rules;
mod storage;
mod storms;
mod validate;
mod vm;

use std::collections::{BTreeMap, HashMap};
use std::io::Read;

use serde::{Deserialize, Serialize};

pub use self::host::{CacheKind, Host, HostState, HugePages};
pub use self::measurement::{Measurement, SharingClass};
pub use self::need_table::NeedTable;
pub use self::policy::{Algorithm, Policy};
pub use self::quotas::{CacheLevels, MissRatio, Quota, Reads, Trial};
pub use self::rules::{DiskRule, Rule, RuleKind};
pub use self::storage::{Datastore, Disk, LoadModel};
pub use self::storms::{CacheResidency, SharingHistory, Storm, StormFetch};
pub use self::vm::{Vm, VmState};
use crate::document::{self, DocumentError, whole};
use crate::sharing::Classes;
use crate::{Bytes, HostName, TenantName, VmName};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Snapshot {
    #[serde(default = "first_version", deserialize_with = "whole")]
    pub version: u32,
    #[serde(default)]
    pub policy: Policy,
    pub hosts: Vec<Host>,
    pub vms: Vec<Vm>,
    /// The typed need behind each word of the VMs' `needs` and the hosts' `provides`.
    #[serde(default, skip_serializing_if = "NeedTable::is_empty")]
    pub need_codes: NeedTable,
    #[serde(default)]
    pub sharing: Vec<SharingClass>,
    /// The sharing of earlier epochs, newest first. The planner smooths `sharing` with it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier_sharing: Vec<Vec<SharingClass>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<SharingHistory>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<Rule>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub datastores: Vec<Datastore>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub disks: Vec<Disk>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub disk_rules: Vec<DiskRule>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub measurement: Option<Measurement>,
}

crate::tables!(Snapshot);

fn first_version() -> u32 {
    1
}

impl Snapshot {
    /// The newest format version. [`Snapshot::update_version`] chooses the first where that will do.
    pub const VERSION: u32 = 2;
    pub const MAX_FILE_SIZE: Bytes = Bytes::mib(256);
    #[deprecated(since = "0.2.0", note = "renamed to `MAX_FILE_SIZE`")]
    pub const LARGEST_FILE: Bytes = Self::MAX_FILE_SIZE;

    pub fn new(hosts: Vec<Host>, vms: Vec<Vm>) -> Self {
        Self {
            version: first_version(),
            policy: Policy::default(),
            hosts,
            vms,
            need_codes: NeedTable::default(),
            sharing: Vec::new(),
            earlier_sharing: Vec::new(),
            history: None,
            rules: Vec::new(),
            datastores: Vec::new(),
            disks: Vec::new(),
            disk_rules: Vec::new(),
            measurement: None,
        }
    }

    /// Reads and validates JSON or TOML.
    pub fn read(source: impl Read) -> Result<Self, DocumentError> {
        document::read_checked(source, Self::MAX_FILE_SIZE, Self::VERSION, Self::validate)
    }

    /// Also [updates the version](Self::update_version).
    pub fn set_history(&mut self, history: Option<SharingHistory>) {
        self.history = history;
        self.update_version();
    }

    /// Sets the oldest format version that can hold the snapshot. Release 0.1.0 reads only version 1, and refuses keys
    /// that it does not know.
    pub fn update_version(&mut self) {
        let has_newer_keys = self.history.is_some()
            || self.policy.has_storm_settings()
            || !self.need_codes.is_empty()
            || self
                .vms
                .iter()
                .any(|vm| !vm.immovable_codes.is_empty() || vm.cache_action.is_some())
            || self.disks.iter().any(|disk| !disk.immovable_codes.is_empty())
            || self.datastores.iter().any(|datastore| datastore.closed_code.is_some())
            || self.measurement.iter().any(|measurement| !measurement.note_codes.is_empty());
        self.version = if has_newer_keys { Self::VERSION } else { first_version() };
    }

    /// Leaves only the sentences, for a reader that does not know the codes. A snapshot from the manager has one wording
    /// for each need, so it then gives the same moves.
    pub fn remove_codes(&mut self) {
        self.need_codes = NeedTable::default();
        for vm in &mut self.vms {
            vm.immovable_codes.clear();
        }
        for disk in &mut self.disks {
            disk.immovable_codes.clear();
        }
        for datastore in &mut self.datastores {
            datastore.closed_code = None;
        }
        if let Some(measurement) = &mut self.measurement {
            measurement.note_codes.clear();
        }
        self.update_version();
    }

    /// The words of the VM's first need that the host does not provide. Needs are compared as typed values.
    pub fn missing_need<'v>(&self, vm: &'v Vm, host: &Host) -> Option<&'v str> {
        let is_provided = |words: &String| {
            host.provides.iter().any(|provided| self.need_codes.are_same_need(words, provided))
        };
        vm.needs.iter().find(|words| !is_provided(words)).map(String::as_str)
    }

    /// Each VM's position in `vms`.
    pub fn vm_numbers(&self) -> HashMap<&VmName, u32> {
        self.vms.iter().map(|vm| &vm.name).zip(0..).collect()
    }

    /// Each host's position in `hosts`.
    pub fn host_numbers(&self) -> HashMap<&HostName, usize> {
        self.hosts.iter().map(|host| &host.name).zip(0..).collect()
    }

    /// The sharing that counts, by position in `vms`: that of running VMs, and only within one tenant.
    pub fn classes(&self) -> Classes {
        self.classes_of(&self.sharing)
    }

    /// Like [`Snapshot::classes`], for another epoch's sharing.
    pub fn classes_of(&self, sharing: &[SharingClass]) -> Classes {
        self.classes_among(sharing, |vm| vm.state == VmState::Running)
    }

    /// Like [`Snapshot::classes_of`], for a storm. VMs that are stopped now take part in it too.
    pub fn storm_classes(&self, sharing: &[SharingClass]) -> Classes {
        self.classes_among(sharing, |_| true)
    }

    fn classes_among(&self, sharing: &[SharingClass], counts: impl Fn(&Vm) -> bool) -> Classes {
        let numbers = self.vm_numbers();
        Classes::from_counts(sharing.iter().filter(|class| !class.blocks.is_zero()).flat_map(
            |class| {
                let mut by_tenant: BTreeMap<&Option<TenantName>, Vec<u32>> = BTreeMap::new();
                for &number in class.vms.iter().filter_map(|name| numbers.get(name)) {
                    let vm = &self.vms[number as usize];
                    if counts(vm) {
                        by_tenant.entry(&vm.tenant).or_default().push(number);
                    }
                }
                by_tenant.into_values().map(|mut readers| {
                    readers.sort_unstable();
                    (readers, class.blocks.get())
                })
            },
        ))
    }
}
