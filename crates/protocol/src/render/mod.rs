//! The one place where this crate's refusals and faults become sentences.

mod greeting;
#[cfg(feature = "p2p")]
mod peer;
mod store;
