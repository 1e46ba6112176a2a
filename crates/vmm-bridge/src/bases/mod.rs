//! Disks whose base is behind the cache, while their writes go to the user's own storage.
//!
//! The definition names a relay in place of the base, and every header goes on naming the files. So what a relay
//! serves follows from the headers at each start, and any tool can read the disk without Kindred.

pub(crate) mod hook;
pub(crate) mod review;
pub(crate) mod switch;

mod apparmor;
mod clones;
mod headers;
mod overlays;
mod survey;
