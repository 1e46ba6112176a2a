//! The VMs of a snapshot.

use serde::{Deserialize, Serialize};

use crate::code::join_sentences;
use crate::document::{MAX_NAMED_ENTRY_SIZE, whole};
use crate::{
    Bytes, CacheAction, Code, HostName, MissRatio, Quota, Reads, Sentence, TenantName, VmName,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Vm {
    pub name: VmName,
    pub memory: Bytes,
    #[serde(deserialize_with = "whole")]
    pub vcpus: u32,
    /// `None` asks for a first placement.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<HostName>,
    #[serde(default)]
    pub state: VmState,
    /// In cores.
    #[serde(default)]
    pub cpu_used: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant: Option<TenantName>,
    /// Why it cannot move, if it cannot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub immovable: Option<String>,
    /// One code for each obstacle that `immovable` names. Only `immovable` decides whether it can move.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub immovable_codes: Vec<Code>,
    /// Its reads are missing from `sharing`, so moving it for sharing's sake could undo more than it gains.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unmeasured: bool,
    /// Whether its disks go through a host's content cache, where there is one.
    #[serde(default = "default_cached")]
    pub cached: bool,
    /// What a plan may do to its disks. Attaching is planned where it saves, and the others always.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache_action: Option<CacheAction>,
    /// The share of its blocks that is new in each epoch, and so warm in no cache.
    #[serde(default)]
    pub fresh_percent: f64,
    /// A backing file, which the page cache of an `image` host holds once for all its clones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub image_size: Option<Bytes>,
    /// It can go only to a host that `provides` all of these.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub needs: Vec<String>,
    /// The size of the huge pages that hold its memory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page_size: Option<Bytes>,
    /// Per second.
    #[serde(default, skip_serializing_if = "Bytes::is_zero")]
    pub network_used: Bytes,
    /// It is in its cooldown after a move, and moves again only when it must.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub resting: bool,
    /// The target of a migration that is under way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moving_to: Option<HostName>,
    /// Its miss-ratio curve, by rising cache size.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub miss_ratios: Vec<MissRatio>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads: Option<Reads>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quota>,
    /// How much its latency counts in the mean that quotas minimise. `None` is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency_target_ms: Option<f64>,
}

crate::tables!(Vm);

// The estimate of what reading a file takes relies on this bound.
const _: () = assert!(size_of::<Vm>() <= MAX_NAMED_ENTRY_SIZE);

crate::keywords! {
    #[derive(Default)]
    pub enum VmState as "state" {
        #[default]
        Running = "running",
        Stopped = "stopped",
    }
}

fn default_cached() -> bool {
    true
}

impl Vm {
    pub fn new(name: VmName, host: Option<HostName>, memory: Bytes, vcpus: u32) -> Self {
        Self {
            name,
            memory,
            vcpus,
            host,
            state: VmState::Running,
            cpu_used: 0.0,
            tenant: None,
            immovable: None,
            immovable_codes: Vec::new(),
            unmeasured: false,
            cached: true,
            cache_action: None,
            fresh_percent: 0.0,
            image: None,
            image_size: None,
            needs: Vec::new(),
            page_size: None,
            network_used: Bytes::ZERO,
            resting: false,
            moving_to: None,
            miss_ratios: Vec::new(),
            reads: None,
            quota: None,
            weight: None,
            latency_target_ms: None,
        }
    }

    /// Replaces the obstacles to moving it. With none, it can move.
    pub fn set_immovable(&mut self, obstacles: impl IntoIterator<Item = Sentence>) {
        let (text, codes) = join_sentences(obstacles);
        self.immovable = text;
        self.immovable_codes = codes;
    }
}
