//! All of libvirt behind one safe interface. Every call blocks: keep them off async threads.

mod definition;
mod hypervisor;
mod obstacles;
mod storage;

pub use definition::{Definition, DefinitionError};
pub use hypervisor::{Channel, Hypervisor, LibvirtError};
