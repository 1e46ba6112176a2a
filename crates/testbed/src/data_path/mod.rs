//! The real cache and store without libvirt, and the clients, links and devices around them.

pub mod qemu;
pub mod rig;
pub mod slow_device;
pub mod tcp_proxy;
