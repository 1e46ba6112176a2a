//! The one place where this crate's refusals and faults become sentences.

#[cfg(feature = "p2p")]
mod peer;
