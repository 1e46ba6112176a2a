//! Affinity rules, and the VMs or disks that their names and patterns match.

use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::{DatastoreName, DiskName, HostName, Snapshot, VmName};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Rule {
    pub kind: RuleKind,
    pub vms: Vec<VmName>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostName>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct DiskRule {
    pub kind: RuleKind,
    pub disks: Vec<DiskName>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub datastores: Vec<DatastoreName>,
}

crate::tables!(Rule, DiskRule);

crate::keywords! {
    pub enum RuleKind as "kind of rule" {
        Apart = "apart",
        Together = "together",
        Pin = "pin",
        Ignore = "ignore",
    }
}

/// In a rule, `*` stands for any text and `?` for one character.
const WILDCARDS: [char; 2] = ['*', '?'];

impl VmName {
    pub fn is_pattern(&self) -> bool {
        self.as_str().contains(WILDCARDS)
    }

    /// Whether this name or pattern of a rule matches the VM.
    pub fn matches(&self, vm: &Self) -> bool {
        WildMatch::new(self.as_str()).matches(vm.as_str())
    }
}

impl DiskName {
    pub fn is_pattern(&self) -> bool {
        self.as_str().contains(WILDCARDS)
    }
}

impl Snapshot {
    /// For each rule, the positions of its VMs in `vms`, in ascending order.
    pub fn rule_members(&self) -> Vec<Vec<usize>> {
        let rules = self.rules.iter().map(|rule| rule.vms.iter().map(VmName::as_str));
        members(self.vms.iter().map(|vm| vm.name.as_str()), rules)
    }

    /// For each disk rule, the positions of its disks in `disks`, in ascending order.
    pub fn disk_rule_members(&self) -> Vec<Vec<usize>> {
        let rules = self.disk_rules.iter().map(|rule| rule.disks.iter().map(DiskName::as_str));
        members(self.disks.iter().map(|disk| disk.name.as_str()), rules)
    }
}

/// A word that is exactly one of the names matches only that one, even if it has a wildcard in it.
fn members<'a>(
    names: impl Iterator<Item = &'a str>,
    rules: impl ExactSizeIterator<Item = impl Iterator<Item = &'a str>>,
) -> Vec<Vec<usize>> {
    if rules.len() == 0 {
        return Vec::new();
    }
    let mut names: Vec<(&str, usize)> = names.zip(0..).collect();
    names.sort_unstable();
    let matching = |word: &str| -> Vec<usize> {
        if let Ok(place) = names.binary_search_by_key(&word, |&(name, _)| name) {
            return vec![names[place].1];
        }
        let pattern = WildMatch::new(word);
        let prefix = word.split(WILDCARDS).next().unwrap_or_default();
        let candidates = names[names.partition_point(|&(name, _)| name < prefix)..].iter();
        candidates
            .take_while(|(name, _)| name.starts_with(prefix))
            .filter(|(name, _)| pattern.matches(name))
            .map(|&(_, position)| position)
            .collect()
    };
    let members = rules.map(|words| {
        let mut members: Vec<usize> = words.flat_map(matching).collect();
        members.sort_unstable();
        members.dedup();
        members
    });
    members.collect()
}
