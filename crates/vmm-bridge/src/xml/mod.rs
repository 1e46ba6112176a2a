//! Reads and edits libvirt's XML. Everything here is a function of text alone.

pub(crate) mod attach_record;
pub(crate) mod base_record;
pub(crate) mod chain;
pub(crate) mod channel;
pub(crate) mod definition;
pub(crate) mod disk;
pub(crate) mod edit;
pub(crate) mod error;
pub(crate) mod needs;
pub(crate) mod pause_record;
pub(crate) mod pool;
pub(crate) mod reader;
pub(crate) mod source;

mod metadata;
mod obstacles;
mod writer;
