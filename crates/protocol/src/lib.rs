//! Every message that crosses a wire, with its version and its limits.

pub mod codec;
pub mod guest;

#[cfg(feature = "p2p")]
pub mod identity;
#[cfg(feature = "p2p")]
pub mod network;
#[cfg(feature = "p2p")]
pub mod peer;
#[cfg(feature = "p2p")]
pub mod token;
