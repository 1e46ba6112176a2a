//! kindred-store: serves a folder of plain raw images to the hosts' caches, digests first.

mod calls;
mod claims;
mod cli;
mod custody;
mod formats;
mod horizon;
mod image;
mod leases;
mod ledger;
mod library;
mod maintenance;
mod metrics;
mod quotas;
mod range_locks;
mod session;
mod turns;
mod users;

pub use cli::main;
