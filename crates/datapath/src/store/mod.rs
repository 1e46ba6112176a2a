//! kindred-store: serves a folder of plain raw images to the hosts' caches, digests first.

mod cli;
mod custody;
mod image;
mod leases;
mod ledger;
mod library;
mod maintenance;
mod range_locks;
mod session;

pub use cli::main;
