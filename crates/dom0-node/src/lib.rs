//! The daemon on each host: it reads its guests' channels, owns a range of the DHT, and carries out orders.

pub mod index;
pub mod novelty;

mod cache;
mod cached_disks;
mod channels;
mod cli;
mod config;
mod definition_review;
mod disks;
mod epochs;
mod examination;
mod guest_disks;
mod hello;
mod join;
mod libvirt_hook;
mod metrics;
mod orders;
mod outbox;
mod service;
mod usage;

#[doc(hidden)]
pub use cli::main;
