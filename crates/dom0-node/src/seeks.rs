//! How random each guest's I/O is, by its agent's count. A guest can mislead only about its own disks.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;

use model::VmId;
use model::io::Seeks;
use protocol::guest::MOST_DISKS;

use crate::lock;

const LONGEST_NAME: usize = 32;

/// Since each channel opened.
#[derive(Default)]
pub(crate) struct GuestSeeks(Mutex<HashMap<VmId, BTreeMap<String, Seeks>>>);

impl GuestSeeks {
    pub(crate) fn add(&self, vm: VmId, reported: &[(String, Seeks)]) {
        let mut guests = lock(&self.0);
        for (name, seeks) in reported.iter().filter(|(name, _)| name.len() <= LONGEST_NAME) {
            let disks = guests.entry(vm).or_default();
            if disks.len() < MOST_DISKS || disks.contains_key(name) {
                *disks.entry(name.clone()).or_default() += *seeks;
            }
        }
    }

    pub(crate) fn forget(&self, vm: VmId) {
        lock(&self.0).remove(&vm);
    }

    /// A guest need not call a disk what its definition does. So names count only if all of the guest's are among `targets`.
    pub(crate) fn of(&self, vm: VmId, target: &str, targets: &[&str]) -> Seeks {
        let guests = lock(&self.0);
        let Some(disks) = guests.get(&vm) else { return Seeks::default() };
        match targets {
            [_] => disks.values().fold(Seeks::default(), |sum, seeks| sum + *seeks),
            _ if disks.keys().all(|name| targets.contains(&name.as_str())) => {
                disks.get(target).copied().unwrap_or_default()
            }
            _ => Seeks::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_go_to_a_disk_only_where_its_name_is_sure_and_take_bounded_memory() {
        let (seeks, vm, one) =
            (GuestSeeks::default(), VmId::from(1), Seeks { requests: 1, random: 1 });
        seeks.add(vm, &[("vdb".to_owned(), one)]);
        let found = [&["vda", "vdb"][..], &["vdb", "vdc"], &["vda", "vdc"], &["sda"]]
            .map(|targets| seeks.of(vm, targets[0], targets).requests);
        assert_eq!(found, [0, 1, 0, 1]);
        seeks.add(vm, &(0..1000).map(|n| (n.to_string(), one)).collect::<Vec<_>>());
        assert_eq!(lock(&seeks.0)[&vm].len(), MOST_DISKS);
    }
}
