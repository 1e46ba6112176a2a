//! What a snapshot must satisfy beyond its syntax: known names, no duplicates, and figures within limits.

use std::collections::HashMap;
use std::fmt::Display;

use crate::document::{DocumentError, Mistake, within};
use crate::text::suggest;
use crate::{
    Bytes, Disk, DiskRule, Rule, RuleKind, SharingClass, SharingHistory, Snapshot, Storm, Vm,
};

const MAX_HOSTS: usize = 20_000;
const MAX_VMS: usize = 200_000;
const MAX_DATASTORES: usize = 20_000;
const MAX_DISKS: usize = 1_000_000;
const MAX_NEEDS: usize = 1_000_000;
const MAX_EARLIER_EPOCHS: usize = 32;
const MAX_TRIALS: usize = 64;

const MAX_CPUS: f64 = 65_536.0;
const MAX_VM_MEMORY: Bytes = Bytes::gib(64 << 10);

/// Of all VMs together in one epoch: 4 EiB.
const MAX_BLOCKS_READ: u64 = 1 << 50;

type Checked = Result<(), DocumentError>;

#[derive(Debug, thiserror::Error)]
enum Invalid<'a> {
    #[error("{count} entries are past the limit of {max}")]
    TooManyEntries { count: usize, max: usize },
    #[error("{size} is past the limit of {max}")]
    TooLarge { size: Bytes, max: Bytes },
    #[error("\"{name}\" is already the name of {list}[{first}]; rename or remove one")]
    NameTaken { name: &'a str, list: &'a str, first: usize },
    #[error("\"{0}\" stands twice; remove one")]
    Duplicate(&'a str),
    #[error(
        "it takes up to 1000 points, whose cache_size rises and whose ratio, between 0 and 1, never does"
    )]
    MissRatioCurve,
    #[error("a storm that was seen more than once needs the time from one to the next")]
    StormWithoutInterval,
    #[error("all VMs together read more than the limit of {MAX_BLOCKS_READ} blocks")]
    TooManyBlocks,
    #[error("a pin rule needs the hosts on which its VMs may run")]
    PinWithoutHosts,
    #[error("only a pin rule takes hosts")]
    HostsWithoutPin,
    #[error("a pin rule needs the datastores on which its disks may lie")]
    PinWithoutDatastores,
    #[error("only a pin rule takes datastores")]
    DatastoresWithoutPin,
}

impl Invalid<'_> {
    fn at(self, place: impl Display) -> Checked {
        Err(DocumentError::mistake(place, self))
    }
}

fn check_length(list: impl Display, count: usize, max: usize) -> Checked {
    if count > max { Invalid::TooManyEntries { count, max }.at(list) } else { Ok(()) }
}

fn check_size(place: impl Display, size: Bytes, max: Bytes) -> Checked {
    if size > max { Invalid::TooLarge { size, max }.at(place) } else { Ok(()) }
}

/// The names that one list of the snapshot defines.
struct DefinedNames<'a> {
    kind: &'static str,
    positions: HashMap<&'a str, usize>,
}

impl<'a> DefinedNames<'a> {
    fn new(
        list: &str,
        kind: &'static str,
        max: usize,
        names: impl ExactSizeIterator<Item = &'a str>,
    ) -> Result<Self, DocumentError> {
        check_length(list, names.len(), max)?;
        let mut positions = HashMap::with_capacity(names.len());
        for (position, name) in names.enumerate() {
            if let Some(first) = positions.insert(name, position) {
                Invalid::NameTaken { name, list, first }
                    .at(format_args!("{list}[{position}].name"))?;
            }
        }
        Ok(Self { kind, positions })
    }

    /// Every name must be known, and stand once.
    fn check<'n>(&self, place: impl Display, names: impl IntoIterator<Item = &'n str>) -> Checked {
        let mut seen = Vec::new();
        for name in names {
            let Some(&position) = self.positions.get(name) else {
                let mut known: Vec<&str> = self.positions.keys().copied().collect();
                known.sort_unstable();
                let suggestion = suggest(name, known);
                return Err(
                    Mistake::UnknownWord { what: self.kind, typed: name, suggestion }.at(place)
                );
            };
            seen.push((position, name));
        }
        seen.sort_unstable_by_key(|&(position, _)| position);
        match seen.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Invalid::Duplicate(pair[0].1).at(place),
            None => Ok(()),
        }
    }
}

impl Snapshot {
    pub fn validate(&self) -> Checked {
        self.policy.validate()?;
        let hosts = DefinedNames::new(
            "hosts",
            "host",
            MAX_HOSTS,
            self.hosts.iter().map(|host| host.name.as_str()),
        )?;
        let vms =
            DefinedNames::new("vms", "VM", MAX_VMS, self.vms.iter().map(|vm| vm.name.as_str()))?;
        for (i, host) in self.hosts.iter().enumerate() {
            within(format_args!("hosts[{i}].cpus"), host.cpus.into(), 0.0, MAX_CPUS)?;
        }
        for (i, vm) in self.vms.iter().enumerate() {
            hosts.check(format_args!("vms[{i}].host"), vm.host.iter().map(|host| host.as_str()))?;
            within(format_args!("vms[{i}].vcpus"), vm.vcpus.into(), 0.0, MAX_CPUS)?;
            within(format_args!("vms[{i}].cpu_used"), vm.cpu_used, 0.0, MAX_CPUS)?;
            hosts.check(
                format_args!("vms[{i}].moving_to"),
                vm.moving_to.iter().map(|host| host.as_str()),
            )?;
            within(format_args!("vms[{i}].network_used"), vm.network_used.get() as f64, 0.0, 1e13)?;
            within(format_args!("vms[{i}].fresh_percent"), vm.fresh_percent, 0.0, 100.0)?;
            check_size(format_args!("vms[{i}].memory"), vm.memory, MAX_VM_MEMORY)?;
        }
        check_length("need_codes", self.need_codes.len(), MAX_NEEDS)?;
        if let Some(measurement) = &self.measurement {
            within("measurement.blocks_per_sample", measurement.blocks_per_sample, 1.0, 1e18)?;
        }
        check_length("earlier_sharing", self.earlier_sharing.len(), MAX_EARLIER_EPOCHS)?;
        validate_sharing("sharing", &self.sharing, &vms)?;
        for (i, sharing) in self.earlier_sharing.iter().enumerate() {
            validate_sharing(&format!("earlier_sharing[{i}]"), sharing, &vms)?;
        }
        if let Some(history) = &self.history {
            validate_history(history, &hosts, &vms)?;
        }
        self.validate_rules(&vms)?;
        self.validate_storage(&hosts, &vms)
    }

    /// A pin may name a host that is gone: the plan reports that, and plans the rest.
    fn validate_rules(&self, vms: &DefinedNames) -> Checked {
        for (i, rule) in self.rules.iter().enumerate() {
            vms.check(
                format_args!("rules[{i}].vms"),
                rule.vms.iter().filter(|vm| !vm.is_pattern()).map(|vm| vm.as_str()),
            )?;
        }
        Rule::validate_all(&self.rules)
    }

    fn validate_storage(&self, hosts: &DefinedNames, vms: &DefinedNames) -> Checked {
        let names = self.datastores.iter().map(|datastore| datastore.name.as_str());
        let datastores = DefinedNames::new("datastores", "datastore", MAX_DATASTORES, names)?;
        let disks = DefinedNames::new(
            "disks",
            "disk",
            MAX_DISKS,
            self.disks.iter().map(|disk| disk.name.as_str()),
        )?;
        for (i, vm) in self.vms.iter().enumerate() {
            validate_reads(i, vm, &datastores)?;
        }
        for (i, rule) in self.disk_rules.iter().enumerate() {
            let named = rule.disks.iter().filter(|disk| !disk.is_pattern());
            disks.check(format_args!("disk_rules[{i}].disks"), named.map(|disk| disk.as_str()))?;
        }
        DiskRule::validate_all(&self.disk_rules)?;
        for (i, datastore) in self.datastores.iter().enumerate() {
            hosts.check(
                format_args!("datastores[{i}].hosts"),
                datastore.hosts.iter().flatten().map(|h| h.as_str()),
            )?;
            within(
                format_args!("datastores[{i}].performance"),
                datastore.performance.unwrap_or(1.0),
                1e-6,
                1e9,
            )?;
            within(
                format_args!("datastores[{i}].idle_latency_ms"),
                datastore.idle_latency_ms.unwrap_or(0.0),
                0.0,
                1e6,
            )?;
        }
        for (i, disk) in self.disks.iter().enumerate() {
            vms.check(format_args!("disks[{i}].vm"), disk.vm.iter().map(|vm| vm.as_str()))?;
            datastores.check(
                format_args!("disks[{i}].datastore"),
                disk.datastore.iter().map(|name| name.as_str()),
            )?;
            let figures = [
                ("size", Some(disk.size)),
                ("io_size", disk.io_size),
                ("bandwidth", disk.bandwidth),
            ];
            for (key, size) in figures {
                check_size(
                    format_args!("disks[{i}].{key}"),
                    size.unwrap_or_default(),
                    Disk::MAX_SIZE,
                )?;
            }
            within(
                format_args!("disks[{i}].outstanding_ios"),
                disk.outstanding_ios.unwrap_or(0.0),
                0.0,
                1e6,
            )?;
            within(
                format_args!("disks[{i}].read_percent"),
                disk.read_percent.unwrap_or(0.0),
                0.0,
                100.0,
            )?;
            within(
                format_args!("disks[{i}].random_percent"),
                disk.random_percent.unwrap_or(0.0),
                0.0,
                100.0,
            )?;
        }
        Ok(())
    }
}

/// A VM's curve, its quota, and what bears on that.
fn validate_reads(i: usize, vm: &Vm, datastores: &DefinedNames) -> Checked {
    let check = |key: &str, value: f64, min: f64, max: f64| {
        within(format_args!("vms[{i}].{key}"), value, min, max)
    };
    check("weight", vm.weight.unwrap_or(1.0), 1e-3, 1e3)?;
    check("latency_target_ms", vm.latency_target_ms.unwrap_or(1.0), 1e-3, 1e6)?;
    if !crate::MissRatio::is_sound(&vm.miss_ratios) {
        return Invalid::MissRatioCurve.at(format_args!("vms[{i}].miss_ratios"));
    }
    if let Some(quota) = vm.quota {
        check("quota.disk_percent", quota.disk_percent, 0.0, 100.0)?;
    }
    let Some(reads) = &vm.reads else { return Ok(()) };
    datastores.check(format_args!("vms[{i}].reads.datastore"), [reads.datastore.as_str()])?;
    check("reads.latency_ms", reads.latency_ms, 0.0, 1e9)?;
    check("reads.disk_latency_ms", reads.disk_latency_ms.unwrap_or(0.0), 0.0, 1e9)?;
    check("reads.busy_percent", reads.busy_percent, 0.0, 100.0)?;
    check_length(format_args!("vms[{i}].reads.trials"), reads.trials.len(), MAX_TRIALS)?;
    reads.trials.iter().try_for_each(|trial| {
        check("reads.trials.quota.disk_percent", trial.quota.disk_percent, 0.0, 100.0)?;
        check("reads.trials.latency_ms", trial.latency_ms, 0.0, 1e9)
    })
}

fn validate_history(history: &SharingHistory, hosts: &DefinedNames, vms: &DefinedNames) -> Checked {
    check_length("history.storms", history.storms.len(), SharingHistory::MAX_STORMS)?;
    for (i, storm) in history.storms.iter().enumerate() {
        validate_storm(&format!("history.storms[{i}]"), storm, hosts, vms)?;
    }
    within("history.blocks_per_sample", history.blocks_per_sample.unwrap_or(1.0), 1.0, 1e18)?;
    validate_sharing("history.footprint", &history.footprint, vms)?;
    vms.check("history.held", history.held.iter().map(|holding| holding.vm.as_str()))?;
    vms.check("history.bursting", history.bursting.iter().map(|vm| vm.as_str()))?;
    vms.check("history.awaiting_stop", history.awaiting_stop.iter().map(|vm| vm.as_str()))?;
    vms.check("history.placed", history.placed.iter().map(|vm| vm.as_str()))
}

fn validate_storm(place: &str, storm: &Storm, hosts: &DefinedNames, vms: &DefinedNames) -> Checked {
    within(format_args!("{place}.times_seen"), storm.times_seen.into(), 1.0, 1e6)?;
    let every = format!("{place}.every_seconds");
    match storm.every_seconds {
        Some(seconds) => within(every, seconds as f64, 1.0, 1e9)?,
        None if storm.comes_back() => return Invalid::StormWithoutInterval.at(every),
        None => {}
    }
    validate_sharing(&format!("{place}.sharing"), &storm.sharing, vms)?;
    let fetching = storm.fetches.iter().map(|fetch| fetch.host.as_str());
    hosts.check(format_args!("{place}.fetches"), fetching)?;
    for (i, fetch) in storm.fetches.iter().enumerate() {
        let served = fetch.vms.iter().map(|vm| vm.as_str());
        vms.check(format_args!("{place}.fetches[{i}].vms"), served)?;
    }
    Ok(())
}

fn validate_sharing(list: &str, sharing: &[SharingClass], vms: &DefinedNames) -> Checked {
    let mut blocks_read: u64 = 0;
    for (i, class) in sharing.iter().enumerate() {
        vms.check(format_args!("{list}[{i}].vms"), class.vms.iter().map(|vm| vm.as_str()))?;
        blocks_read =
            blocks_read.saturating_add(class.blocks.get().saturating_mul(class.vms.len() as u64));
        if blocks_read > MAX_BLOCKS_READ {
            return Invalid::TooManyBlocks.at(format_args!("{list}[{i}].blocks"));
        }
    }
    Ok(())
}

impl Rule {
    /// What can be checked without knowing the VMs.
    pub fn validate_all(rules: &[Self]) -> Checked {
        for (i, rule) in rules.iter().enumerate() {
            let cause = match (rule.kind, rule.hosts.is_empty()) {
                (RuleKind::Pin, true) => Invalid::PinWithoutHosts,
                (RuleKind::Pin, false) | (_, true) => continue,
                (_, false) => Invalid::HostsWithoutPin,
            };
            return cause.at(format_args!("rules[{i}].hosts"));
        }
        Ok(())
    }
}

impl DiskRule {
    /// What can be checked without knowing the disks.
    pub fn validate_all(rules: &[Self]) -> Checked {
        for (i, rule) in rules.iter().enumerate() {
            let cause = match (rule.kind, rule.datastores.is_empty()) {
                (RuleKind::Pin, true) => Invalid::PinWithoutDatastores,
                (RuleKind::Pin, false) | (_, true) => continue,
                (_, false) => Invalid::DatastoresWithoutPin,
            };
            return cause.at(format_args!("disk_rules[{i}].datastores"));
        }
        Ok(())
    }
}
