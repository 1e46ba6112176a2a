//! The connections to one host's libvirt, and the calls on which the other modules build.

pub(crate) mod block;
pub(crate) mod driver;
pub(crate) mod events;
pub(crate) mod hypervisor;
pub(crate) mod monitor;
pub(crate) mod pause;
pub(crate) mod pivot;
pub(crate) mod session;
pub(crate) mod stored_definitions;
