//! What VMs take from hosts, and what disks take from datastores.

use std::ops::Index;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HostResource {
    Memory,
    HugePages,
    GiganticPages,
    Vcpus,
    /// In millionths of a core.
    CpuUse,
    /// In bytes per second.
    Network,
}

pub(crate) const HOST_RESOURCES: [HostResource; 6] = [
    HostResource::Memory,
    HostResource::HugePages,
    HostResource::GiganticPages,
    HostResource::Vcpus,
    HostResource::CpuUse,
    HostResource::Network,
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DatastoreResource {
    Space,
    /// In bytes per second.
    Bandwidth,
}

pub(crate) const DATASTORE_RESOURCES: [DatastoreResource; 2] =
    [DatastoreResource::Space, DatastoreResource::Bandwidth];

/// An amount of each [`HostResource`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Load([u64; HOST_RESOURCES.len()]);

impl Index<HostResource> for Load {
    type Output = u64;

    fn index(&self, resource: HostResource) -> &u64 {
        &self.0[resource as usize]
    }
}

impl Load {
    pub(crate) fn add(&mut self, resource: HostResource, amount: u64) {
        self.0[resource as usize] = self[resource].saturating_add(amount);
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] + other.0[i]))
    }

    /// Never below zero.
    pub(crate) fn minus(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i].saturating_sub(other.0[i])))
    }

    /// The first resource that `self` needs and that `limit` lacks once `used` is taken.
    pub(crate) fn first_lacking(self, used: Self, limit: Self) -> Option<HostResource> {
        HOST_RESOURCES.into_iter().find(|&resource| {
            self[resource] > 0 && used[resource] + self[resource] > limit[resource]
        })
    }

    /// The sum of its parts, each as a share of `whole`'s.
    pub(crate) fn share_of(self, whole: Self) -> f64 {
        HOST_RESOURCES
            .iter()
            .map(|&resource| self[resource] as f64 / whole[resource].max(1) as f64)
            .sum()
    }
}
