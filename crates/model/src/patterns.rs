//! Which VMs a rule speaks of.

use wildmatch::WildMatch;

use crate::{Snapshot, VmName};

impl VmName {
    /// In a rule, `*` stands for any text and `?` for one character.
    pub fn is_pattern(&self) -> bool {
        self.as_str().contains(['*', '?'])
    }

    /// Whether this word of a rule speaks of that VM.
    pub fn matches(&self, vm: &Self) -> bool {
        WildMatch::new(self.as_str()).matches(vm.as_str())
    }
}

impl Snapshot {
    /// For each rule, the positions of its VMs in `vms`, in ascending order. A VM's exact name is never a pattern.
    pub fn rule_members(&self) -> Vec<Vec<usize>> {
        let mut names: Vec<(&str, usize)> = self
            .vms
            .iter()
            .filter(|_| !self.rules.is_empty())
            .map(|vm| vm.name.as_str())
            .zip(0..)
            .collect();
        names.sort_unstable();
        let matching = |word: &VmName| -> Vec<usize> {
            if let Ok(place) = names.binary_search_by_key(&word.as_str(), |&(name, _)| name) {
                return vec![names[place].1];
            }
            let (pattern, prefix) = (
                WildMatch::new(word.as_str()),
                word.as_str().split(['*', '?']).next().unwrap_or_default(),
            );
            let candidates = names[names.partition_point(|&(name, _)| name < prefix)..].iter();
            candidates
                .take_while(|(name, _)| name.starts_with(prefix))
                .filter(|(name, _)| pattern.matches(name))
                .map(|&(_, vm)| vm)
                .collect()
        };
        let members = self.rules.iter().map(|rule| {
            let mut members: Vec<usize> = rule.vms.iter().flat_map(matching).collect();
            members.sort_unstable();
            members.dedup();
            members
        });
        members.collect()
    }
}
