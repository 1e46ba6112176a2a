//! Storms: bursts of reads that several VMs have at about the same time.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use crate::document::whole;
use crate::{Bytes, HostName, SharingClass, VmName};

/// What the VMs read in the days before the epoch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub struct SharingHistory {
    pub storms: Vec<Storm>,
    /// The classes of all storms that come back, taken as one. Without it, no two of them have content in common.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub footprint: Vec<SharingClass>,
    /// In a burst now. What they read in the epoch says nothing about steady sharing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bursting: Vec<VmName>,
    /// They or other VMs of their storm are likely to be stopped before their next storm, and then move for free.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub awaiting_stop: Vec<VmName>,
    /// A plan has put these where they are for all the storms that they take part in.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub placed: Vec<VmName>,
    /// For the VMs of storms that come back, where their host's cache can tell.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub held: Vec<CacheResidency>,
    /// How many blocks one sample stands for, at worst. Without it the classes are taken as exact.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocks_per_sample: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Storm {
    #[serde(deserialize_with = "whole")]
    pub times_seen: u32,
    /// The mean time from one to the next. `None` for a single burst.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub every_seconds: Option<u64>,
    /// Since the last one began.
    #[serde(default, deserialize_with = "whole")]
    pub age_seconds: u64,
    /// Over its whole length, and of the content that comes back.
    pub sharing: Vec<SharingClass>,
    /// What its VMs read besides, which is other content each time.
    #[serde(default, skip_serializing_if = "Bytes::is_zero")]
    pub fresh: Bytes,
    /// No cache served it the last time. So none holds its data, and the reads before the agents started are missing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub agents_only: bool,
    /// Of a single burst: it came twice, but some reads were lost, so that it has to come again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partly_seen: bool,
    /// What the caches fetched in one of the last storms.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fetches: Vec<StormFetch>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct StormFetch {
    pub host: HostName,
    /// Those that its cache served.
    pub vms: Vec<VmName>,
    pub fetched: Bytes,
    /// What they read that did not come back, and that no cache could have held.
    #[serde(default, skip_serializing_if = "Bytes::is_zero")]
    pub fresh: Bytes,
    /// The cache had not served them before. Otherwise it had served them all in the storm before.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cold: bool,
}

/// How much of what a VM has read is in its host's cache now.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct CacheResidency {
    pub vm: VmName,
    pub size: Bytes,
}

crate::tables!(SharingHistory, Storm, StormFetch, CacheResidency);

impl Storm {
    pub fn comes_back(&self) -> bool {
        self.times_seen > 1
    }
}

impl SharingHistory {
    pub(crate) const MAX_STORMS: usize = 256;

    /// Keeps those of the VMs that take part in a storm that comes back.
    pub fn set_held(&mut self, holdings: impl Iterator<Item = CacheResidency>) {
        let recurring = self.storms.iter().filter(|storm| storm.comes_back());
        let classes = recurring.flat_map(|storm| &storm.sharing);
        let vms: HashSet<&VmName> = classes.flat_map(|class| &class.vms).collect();
        self.held = holdings.filter(|holding| vms.contains(&holding.vm)).collect();
    }

    /// The classes of every storm, and those of the footprint.
    pub fn classes_mut(&mut self) -> impl Iterator<Item = &mut SharingClass> {
        self.storms.iter_mut().flat_map(|storm| &mut storm.sharing).chain(&mut self.footprint)
    }
}
