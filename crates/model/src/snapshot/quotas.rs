//! A VM's use of cache and disk time, and its quota of them.

use serde::{Deserialize, Serialize};

use crate::{Bytes, DatastoreName};

/// One point of a VM's miss-ratio curve: the share of the blocks read that an LRU cache of that size would miss.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "MissRatio"))]
pub struct MissRatio {
    pub cache_size: Bytes,
    /// From 0 to 1.
    pub ratio: f64,
}

/// The cache and disk time that are set aside for one VM.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Quota"))]
pub struct Quota {
    /// Its part of its host's cache, in bytes.
    pub host_cache: Bytes,
    /// Its part of the kindred-store's own cache, in bytes.
    pub store_cache: Bytes,
    /// Its share of its datastore's time, while other VMs are waiting for that too.
    pub disk_percent: f64,
    /// That share as a libvirt I/O limit, for disks that are not in a kindred-store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reads_per_second: Option<u64>,
}

/// How a busy VM's reads were served, on the datastore that it reads most.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Reads {
    pub datastore: DatastoreName,
    /// The mean latency of all its reads.
    pub latency_ms: f64,
    /// The latency of a read that reaches the disk, if the VM had the disk to itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk_latency_ms: Option<f64>,
    /// How much of the time it had a request at the disk.
    #[serde(default = "all_the_time")]
    pub busy_percent: f64,
    /// What was measured under earlier quotas.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trials: Vec<Trial>,
    /// Its quota is in its cooldown: neither it nor those of the VMs that it competes with may change now.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub resting: bool,
}

/// The read latency that was measured under one quota.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Trial {
    pub quota: Quota,
    pub latency_ms: f64,
}

crate::tables!(MissRatio, Quota, Reads, Trial);

crate::keywords! {
    /// How a host's cache and the store's work together for a VM that has a quota.
    #[derive(Default)]
    pub enum CacheLevels as "way of running two caches" {
        /// Each keeps what passes through it, so the larger holds all that the smaller does.
        #[default]
        Lru = "lru",
        /// The store keeps only what the host evicts, so the two add up.
        Demote = "demote",
    }
}

fn all_the_time() -> f64 {
    100.0
}

impl Reads {
    /// `busy` is a share of the time. Whatever a peer has counted, the figures end up within a snapshot's limits.
    pub fn new(
        datastore: DatastoreName,
        latency_ms: f64,
        disk_latency_ms: Option<f64>,
        busy: f64,
    ) -> Self {
        let rounded = |value: f64, max: f64| (value.min(max).max(0.0) * 1e3).round() / 1e3;
        Self {
            datastore,
            latency_ms: rounded(latency_ms, 1e9),
            disk_latency_ms: disk_latency_ms.map(|latency| rounded(latency, 1e9)),
            busy_percent: rounded(100.0 * busy, 100.0),
            trials: Vec::new(),
            resting: false,
        }
    }
}

impl MissRatio {
    /// Whether a snapshot may hold the curve: at most 1,000 points, by rising size, with a ratio that never rises.
    pub fn is_sound(curve: &[Self]) -> bool {
        curve.len() <= 1000
            && curve.iter().all(|point| (0.0..=1.0).contains(&point.ratio))
            && curve.is_sorted_by(|a, b| a.cache_size < b.cache_size && a.ratio >= b.ratio)
    }

    /// The miss ratio at a cache size in bytes, interpolated linearly. Without a cache everything misses.
    pub fn at(curve: &[Self], size: f64) -> f64 {
        let point = |point: &Self| (point.cache_size.get() as f64, point.ratio);
        let next = curve.partition_point(|other| point(other).0 < size);
        let (low, above) = curve[..next].last().map_or((0.0, 1.0), point);
        let Some((high, below)) = curve.get(next).map(point) else { return above };
        above + (below - above) * (size - low) / (high - low).max(1.0)
    }

    /// Without the points past its [`footprint`](Self::footprint).
    pub fn trimmed(mut curve: Vec<Self>) -> Vec<Self> {
        let end = Self::footprint(&curve).map(|last| last.cache_size);
        curve.retain(|point| Some(point.cache_size) <= end);
        curve
    }

    /// The size past which more cache gains nothing.
    pub fn footprint(curve: &[Self]) -> Option<Self> {
        curve
            .iter()
            .copied()
            .find(|point| curve.last().is_some_and(|last| point.ratio <= last.ratio))
    }
}
