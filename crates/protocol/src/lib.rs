//! Every message that crosses a wire, with its version and its limits.
//!
//! | Module | Is for |
//! |---|---|
//! | `peer`, `fence` | The manager's orders to nodes, and which of them a node obeys |
//! | `network`, `identity`, `token` | libp2p between manager and nodes, their keys, and joining |
//! | `guest`, `sample_set` | An agent's reports to its host |
//! | `cache` | The control socket of a host's cache |
//! | `store` | Calls between cache and store |
//! | `codec`, `greeting` | The encodings, and the release and features that each daemon names |
//! | `render` | Sentences |

pub mod cache;
pub mod codec;
#[cfg(feature = "p2p")]
pub mod fence;
pub mod greeting;
pub mod guest;
pub mod relay;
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
