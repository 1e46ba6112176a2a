//! A host and its VMs as libvirtd knows them, with what each VM needs and what keeps it from migrating.

pub(crate) mod content;
pub(crate) mod counters;
pub(crate) mod identity;
pub(crate) mod read_only;

mod capabilities;
mod cpu;
mod domains;
