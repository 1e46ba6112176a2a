//! All of libvirt behind one safe interface. Every call blocks until its deadline: keep them off async threads.

mod cached_disks;
mod channels;
mod definition;
mod disks;
mod driver;
mod events;
mod glance;
mod hypervisor;
mod inventory;
mod jobs;
mod lanes;
mod migration;
mod monitor;
mod mounts;
mod obstacles;
mod requirements;
mod rewiring;
mod session;
mod storage;

pub use cached_disks::Original;
pub use channels::Channel;
pub use definition::{Definition, DefinitionError};
pub use disks::{CacheNames, Disks, Storage};
pub use driver::local_uri;
pub use events::Event;
pub use glance::{Glance, HostIdentity, LinkedClone, glance};
pub use hypervisor::{Hypervisor, LibvirtError};
pub use inventory::Meter;
pub use jobs::{Job, JobState};
pub use session::Session;
