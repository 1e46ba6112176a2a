//! All of libvirt behind one safe interface. Every call blocks: keep them off async threads.

mod cached_disks;
mod channels;
mod definition;
mod disks;
mod driver;
mod glance;
mod hypervisor;
mod migration;
mod obstacles;
mod requirements;
mod rewiring;
mod storage;

pub use cached_disks::Original;
pub use channels::Channel;
pub use definition::{Definition, DefinitionError};
pub use disks::{CacheNames, Disks};
pub use driver::local_uri;
pub use glance::{Glance, HostIdentity, LinkedClone, glance};
pub use hypervisor::{Hypervisor, LibvirtError, Meter};
