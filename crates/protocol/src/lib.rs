//! Every message that crosses a wire, with its version and its limits.

pub mod cache;
pub mod codec;
#[cfg(feature = "p2p")]
pub mod fence;
pub mod greeting;
pub mod guest;
pub mod sample_set;
pub mod store;

#[cfg(feature = "p2p")]
pub mod identity;
#[cfg(feature = "p2p")]
pub mod network;
#[cfg(feature = "p2p")]
pub mod peer;
#[cfg(feature = "p2p")]
pub mod token;

mod render;
