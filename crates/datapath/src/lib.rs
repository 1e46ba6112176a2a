//! The data path: kindred-cache on each host, and kindred-store on the storage server.
//!
//! Both use plain threads. A hit is answered by the thread that reads the request; all else goes to a pool.

#[doc(hidden)]
pub mod cache;
#[doc(hidden)]
pub mod nbd;
#[doc(hidden)]
pub mod replacement;
#[doc(hidden)]
pub mod store;

mod blocks;
mod content;
mod daemon;
mod digests;
mod file_id;
mod files;
mod image_lock;
mod link;
mod workers;
