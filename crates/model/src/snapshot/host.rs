//! The hosts of a snapshot.

use serde::{Deserialize, Serialize};

use crate::document::whole;
use crate::{Bytes, HostName, RackName};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Host {
    pub name: HostName,
    pub memory: Bytes,
    #[serde(deserialize_with = "whole")]
    pub cpus: u32,
    #[serde(default)]
    pub reserved_memory: Bytes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rack: Option<RackName>,
    #[serde(default)]
    pub state: HostState,
    #[serde(default)]
    pub cache: CacheKind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache_size: Option<Bytes>,
    /// What its cache was seen to fetch from storage in the epoch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fetched: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub provides: Vec<String>,
    /// Set aside from `memory`, for the VMs that use them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub huge_pages: Vec<HugePages>,
    /// What it can carry for its VMs, per second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<Bytes>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct HugePages {
    pub page_size: Bytes,
    pub size: Bytes,
}

crate::tables!(Host, HugePages);

crate::keywords! {
    #[derive(Default)]
    pub enum HostState as "state" {
        #[default]
        Online = "online",
        Maintenance = "maintenance",
        Offline = "offline",
    }
}

crate::keywords! {
    #[derive(Default)]
    pub enum CacheKind as "kind of cache" {
        /// Holds equal blocks once, whichever disk they are on.
        #[default]
        Content = "content",
        /// The host's page cache, which shares only the blocks of a common backing file.
        Image = "image",
        None = "none",
    }
}

impl Host {
    pub fn new(name: HostName, memory: Bytes, cpus: u32) -> Self {
        Self {
            name,
            memory,
            cpus,
            reserved_memory: Bytes::ZERO,
            rack: None,
            state: HostState::default(),
            cache: CacheKind::default(),
            cache_size: None,
            fetched: None,
            provides: Vec::new(),
            huge_pages: Vec::new(),
            network: None,
        }
    }

    /// What is left for the VMs that use no huge pages.
    pub fn ordinary_memory(&self) -> Bytes {
        self.memory - self.reserved_memory - self.huge_pages.iter().map(|pool| pool.size).sum()
    }
}
