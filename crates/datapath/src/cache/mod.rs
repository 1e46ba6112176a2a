//! kindred-cache: offers disks to a host's VMs over NBD, and serves equal blocks from one memory cache.

mod addresses;
mod channels;
mod claimed_disk;
mod claims;
mod cli;
mod compare;
mod connection;
mod control;
mod devices;
pub(crate) mod disk;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod host;
mod image_disk;
mod metrics;
mod open_files;
mod origin;
mod peer;
mod reader;
mod remote;
mod session;
mod store_disk;
mod streams;
mod unflushed;
mod vm;
mod vms;

pub use cli::main;
