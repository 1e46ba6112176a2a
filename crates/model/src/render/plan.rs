//! The words for the parts of a plan.

use std::fmt;

use crate::text::list;
use crate::{Quota, UnmetSubject};

/// A name is not escaped, because scripts look it up in an unmet entry's `subject`.
impl fmt::Display for UnmetSubject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Vm(name) => f.write_str(name.as_str()),
            Self::Host(name) => f.write_str(name.as_str()),
            Self::Disk(name) => f.write_str(name.as_str()),
            Self::Datastore(name) => f.write_str(name.as_str()),
            Self::Rule { kind, vms } => write!(f, "{kind} rule for {}", list(vms, 3)),
            Self::DiskRule { kind, disks } => write!(f, "{kind} rule for {}", list(disks, 3)),
        }
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host_cache, store_cache, disk_percent, .. } = self;
        match self.reads_per_second {
            Some(limit) => write!(f, "{limit} reads/s ({disk_percent:.0}% of the disk)"),
            None => {
                write!(f, "{host_cache} + {store_cache} of cache, {disk_percent:.0}% of the disk")
            }
        }
    }
}
