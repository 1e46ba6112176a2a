//! Disks behind the host cache: attaching and detaching them, what the cache must export, and the checks that keep a VM
//! from reading the wrong data.

pub(crate) mod attach;
pub(crate) mod changed_bases;
pub(crate) mod corrections;
pub(crate) mod duplicate_images;
pub(crate) mod hook;
pub(crate) mod pinned_chain;

mod exports;
mod resume;
