//! What each guest's disks do, by its agent's count. A guest can mislead only about its own disks.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use model::VmId;
use model::io::IoCounts;
use parking_lot::Mutex;
use protocol::guest::MAX_DISKS;

const MAX_NAME_LENGTH: usize = 32;

/// A guest's totals since its first report on this channel.
struct Reported {
    first: Instant,
    span: Duration,
    disks: BTreeMap<String, IoCounts>,
}

#[derive(Default)]
pub(crate) struct GuestDisks(Mutex<HashMap<VmId, Reported>>);

impl GuestDisks {
    pub(crate) fn add(&self, vm: VmId, reported: &[(String, IoCounts)]) {
        let mut guests = self.0.lock();
        let fresh =
            || Reported { first: Instant::now(), span: Duration::ZERO, disks: BTreeMap::new() };
        let Reported { first, span, disks } = guests.entry(vm).or_insert_with(fresh);
        // Only the first frame of an interval has counts. An idle guest sends none, and its time must still advance.
        if !reported.is_empty() || first.elapsed() > *span + Duration::from_secs(30) {
            *span = first.elapsed();
        }
        for (name, counts) in reported.iter().filter(|(name, _)| name.len() <= MAX_NAME_LENGTH) {
            if disks.len() < MAX_DISKS || disks.contains_key(name) {
                *disks.entry(name.clone()).or_default() += *counts;
            }
        }
    }

    pub(crate) fn forget(&self, vm: VmId) {
        self.0.lock().remove(&vm);
    }

    /// One disk's counts, with the time that they cover.
    ///
    /// A guest need not call a disk what its definition does. So its names are trusted only if all of them are among
    /// `targets`, which are the VM's disks.
    pub(crate) fn of(
        &self,
        vm: VmId,
        target: &str,
        targets: &[&str],
    ) -> Option<(Duration, IoCounts)> {
        let guests = self.0.lock();
        let Reported { span, disks, .. } = guests.get(&vm)?;
        let counts = match targets {
            [_] => disks.values().fold(IoCounts::default(), |sum, counts| sum + *counts),
            _ if disks.keys().all(|name| targets.contains(&name.as_str())) => {
                disks.get(target).copied().unwrap_or_default()
            }
            _ => return None,
        };
        Some((*span, counts))
    }
}

#[cfg(test)]
mod tests {
    use model::io::Seeks;

    use super::*;

    #[test]
    fn counts_go_to_a_disk_only_where_its_name_is_sure_and_take_bounded_memory() {
        let (guests, vm) = (GuestDisks::default(), VmId::from(1));
        let one = IoCounts { seeks: Seeks { requests: 1, random: 1 }, ..IoCounts::default() };
        guests.add(vm, &[("vdb".to_owned(), one)]);
        let found = [&["vda", "vdb"][..], &["vdb", "vdc"], &["vda", "vdc"], &["sda"]]
            .map(|targets| Some(guests.of(vm, targets[0], targets)?.1.seeks.requests));
        assert_eq!(found, [Some(0), Some(1), None, Some(1)]);
        guests.add(vm, &(0..1000).map(|n| (n.to_string(), one)).collect::<Vec<_>>());
        assert_eq!(guests.0.lock()[&vm].disks.len(), MAX_DISKS);
    }
}
