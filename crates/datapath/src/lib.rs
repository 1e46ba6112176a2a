//! The data path: kindred-cache on each host, and kindred-store on the storage server.
//!
//! | Module | Its job |
//! |---|---|
//! | `cache` | kindred-cache: the disks of a host's VMs |
//! | `store` | kindred-store: a folder of raw images, with their leases and claims |
//! | `nbd` | The NBD server and client, and Linux's NBD devices |
//! | `link` | The connection between a cache and a store |
//! | `content`, `replacement` | Blocks in memory by digest, and which of them to evict |
//! | `chain` | An image with its backing files, read through qemu-nbd |
//! | `files` | Raw image files, their digest files, identities and locks |
//!
//! Both programs use plain threads. The thread that reads a request answers a hit, and a pool does everything else.

#[doc(hidden)]
pub mod cache;
#[doc(hidden)]
pub mod nbd;
#[doc(hidden)]
pub mod replacement;
#[doc(hidden)]
pub mod store;

mod blocks;
mod budget;
mod chain;
mod content;
mod daemon;
mod failure;
mod files;
mod input_error;
mod link;
mod workers;
