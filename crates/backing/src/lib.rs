//! Image files and their backing chains, without libvirt. A call here blocks for as long as its file system does.
//!
//! | Module | Its job |
//! |---|---|
//! | [`access`] | Opens files as QEMU's user where root is squashed |
//! | [`lock`] | QEMU's image locks |
//! | [`qcow2`] | What a qcow2 header says |
//! | [`names`] | The names of the files that Kindred puts beside an image, and of the relays' sockets |
//! | `base` | The read-only images under an overlay |
//! | [`survey`] | What a node tells of a disk, and what it is told to do with it |
//! | `render` | Sentences |

pub mod access;
pub mod lock;
pub mod names;
pub mod qcow2;
pub mod survey;

mod base;
mod render;

pub use base::{Backing, Base, ChainError, FileVersion, Format, Image, Layer};
