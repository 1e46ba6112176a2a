//! kindred-cache: exports disks to a host's VMs over NBD, and serves equal blocks from one memory cache.
//!
//! A client connects to one of the `sockets`, which has the `host` open an `export`. Behind that is one of the
//! `disks`: a base, a read-only image, or an image of a store, reached through the `store_client`. All disks keep their
//! blocks in the `shared` cache. QEMU reaches a base through its VM's `relay`, which is a process of its own.

mod cli;
mod compare;
mod disks;
mod export;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod host;
mod metrics;
mod monitor;
mod open_files;
mod problem;
mod qemu;
mod relay;
mod render;
mod shared;
mod sockets;
mod store_client;

pub use cli::main;
