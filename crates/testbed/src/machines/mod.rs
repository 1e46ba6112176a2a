//! Machines inside namespaces: libvirt hosts, their guests, and Debian systems. All of them need root.

pub mod debian;
pub mod emulated;
pub mod guest;
pub mod host;
pub mod load;
pub mod sandbox;
pub mod xen;
