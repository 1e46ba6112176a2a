//! kindred-cache: offers disks to a host's VMs over NBD, and serves equal blocks from one memory cache.

mod addresses;
mod cli;
mod compare;
mod control;
mod devices;
pub(crate) mod disk;
mod host;
mod image_disk;
mod metrics;
mod origin;
mod reader;
mod remote;
mod store_disk;
mod streams;
mod unflushed;
mod vms;

pub use cli::main;
