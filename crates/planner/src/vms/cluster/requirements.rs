//! What VMs require of a host: their typed needs, and a path to the datastores of their disks.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use model::{Need, Snapshot};

use crate::reasons::Requirement;

/// Requirements are numbered, because the search asks very often whether a host meets them.
pub(crate) struct Requirements {
    all: Vec<Requirement>,
    needed_by_vm: Vec<Vec<usize>>,
    met_by_host: Vec<BTreeSet<usize>>,
}

impl Requirements {
    pub(super) fn new(snapshot: &Snapshot) -> Self {
        let mut requirements = Self {
            all: Vec::new(),
            needed_by_vm: vec![Vec::new(); snapshot.vms.len()],
            met_by_host: vec![BTreeSet::new(); snapshot.hosts.len()],
        };
        requirements.add_needs(snapshot);
        requirements.add_datastores(snapshot);
        requirements
    }

    pub(crate) fn get(&self, number: usize) -> &Requirement {
        &self.all[number]
    }

    /// The number of the VM's first requirement that the host does not meet.
    pub(crate) fn first_unmet(&self, vm: usize, host: usize) -> Option<usize> {
        let met = &self.met_by_host[host];
        self.needed_by_vm[vm].iter().copied().find(|number| !met.contains(number))
    }

    fn add(&mut self, requirement: Requirement) -> usize {
        self.all.push(requirement);
        self.all.len() - 1
    }

    fn add_needs(&mut self, snapshot: &Snapshot) {
        let table = &snapshot.need_codes;
        let all_words: BTreeSet<&String> = snapshot.vms.iter().flat_map(|vm| &vm.needs).collect();
        let mut numbers: BTreeMap<Cow<Need>, usize> = BTreeMap::new();
        for words in all_words {
            let entry = numbers.entry(table.resolve(words));
            entry.or_insert_with(|| self.add(Requirement::Need { words: words.clone() }));
        }
        let number = |words: &String| numbers.get(&table.resolve(words)).copied();
        for (needed, vm) in self.needed_by_vm.iter_mut().zip(&snapshot.vms) {
            needed.extend(vm.needs.iter().filter_map(number));
        }
        for (met, host) in self.met_by_host.iter_mut().zip(&snapshot.hosts) {
            met.extend(host.provides.iter().filter_map(number));
        }
    }

    /// A datastore that every host reaches is no requirement.
    fn add_datastores(&mut self, snapshot: &Snapshot) {
        let mut restricted = BTreeMap::new();
        for datastore in &snapshot.datastores {
            if let Some(hosts) = &datastore.hosts
                && hosts.len() < snapshot.hosts.len()
            {
                restricted.insert(&datastore.name, hosts);
            }
        }
        if restricted.is_empty() {
            return;
        }
        let host_numbers = snapshot.host_numbers();
        let mut numbers = BTreeMap::new();
        for (datastore, hosts) in restricted {
            let number = self.add(Requirement::Datastore(datastore.clone()));
            numbers.insert(datastore, number);
            for &host in hosts.iter().filter_map(|host| host_numbers.get(host)) {
                self.met_by_host[host].insert(number);
            }
        }
        let vm_numbers = snapshot.vm_numbers();
        for disk in &snapshot.disks {
            if let Some(&vm) = disk.vm.as_ref().and_then(|vm| vm_numbers.get(vm))
                && let Some(&number) = disk.datastore.as_ref().and_then(|name| numbers.get(name))
            {
                self.needed_by_vm[vm as usize].push(number);
            }
        }
    }
}
