//! What the guest's disks have done, by its kernel's counters and the probe's.

use std::collections::BTreeMap;
use std::fs;

use model::io::{IoCounts, Seeks};

/// The totals as they were last taken.
pub(crate) struct DiskCounters(BTreeMap<String, IoCounts>);

fn by_kernel(disk: &str) -> IoCounts {
    let line = fs::read_to_string(format!("/sys/block/{disk}/stat")).unwrap_or_default();
    IoCounts::of_block_device(&line).unwrap_or_default()
}

impl DiskCounters {
    pub(crate) fn from_now_on() -> Self {
        let disks = fs::read_dir("/sys/block").into_iter().flatten().flatten();
        let names = disks.filter_map(|disk| disk.file_name().into_string().ok());
        Self(names.map(|name| (name.clone(), by_kernel(&name))).collect())
    }

    /// What each disk has done since the last call. Disks for which the probe saw no request are left out.
    pub(crate) fn take(&mut self, seeks: Vec<(String, Seeks)>) -> Vec<(String, IoCounts)> {
        let grown = seeks.into_iter().map(|(name, seeks)| {
            let all = IoCounts { seeks, ..by_kernel(&name) };
            let taken = self.0.insert(name.clone(), all).unwrap_or_default();
            (name, all - taken)
        });
        grown.filter(|(_, counts)| counts.seeks.requests > 0).collect()
    }
}
