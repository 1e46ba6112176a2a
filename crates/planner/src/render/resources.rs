//! The names of resources, and amounts of them in real units.

use std::fmt;

use model::Bytes;

use crate::resources::{DatastoreResource, HostResource};

impl fmt::Display for HostResource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Memory => "memory",
            Self::HugePages => "huge pages",
            Self::GiganticPages => "1 GiB pages",
            Self::Vcpus => "vCPUs",
            Self::CpuUse => "idle CPU",
            Self::Network => "network bandwidth",
        })
    }
}

impl fmt::Display for DatastoreResource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Space => "space",
            Self::Bandwidth => "bandwidth",
        })
    }
}

pub(super) fn host_amount(resource: HostResource, amount: u64) -> String {
    match resource {
        HostResource::Vcpus => amount.to_string(),
        HostResource::CpuUse => format!("{:.1} cores", amount as f64 / 1e6),
        HostResource::Network => format!("{}/s", Bytes::new(amount)),
        HostResource::Memory | HostResource::HugePages | HostResource::GiganticPages => {
            Bytes::new(amount).to_string()
        }
    }
}

pub(super) fn datastore_amount(resource: DatastoreResource, amount: Bytes) -> String {
    match resource {
        DatastoreResource::Space => amount.to_string(),
        DatastoreResource::Bandwidth => format!("{amount}/s"),
    }
}
