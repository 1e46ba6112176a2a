//! The daemon on each host: it reads its guests' channels, owns a range of the DHT, and carries out orders.
//!
//! A module uses only those above it. All of libvirt, its XML included, is in vmm-bridge.
//!
//! | Module | Its job |
//! |---|---|
//! | `config` | node.toml, and the last manager's term |
//! | `events` | Tells other parts when libvirt has had an event |
//! | `epoch` | Collects samples, sends them to their owners, and keeps this node's range |
//! | `guests` | The agents' channels, and each VM's use of disks, CPU and network |
//! | `cache` | The host's kindred-cache: its exports, attach and detach |
//! | `disks` | Datastores, disk statistics and disk moves |
//! | `migrations` | The migrations that the manager has ordered |
//! | `diagnostics` | The node's part in `kindred doctor` |
//! | `service` | Starts the parts, and answers requests |
//! | `cli` | The command line |

mod bases;
mod cache;
mod cli;
mod config;
mod diagnostics;
mod disks;
mod epoch;
mod events;
mod guests;
mod migrations;
mod relays;
mod service;

#[doc(hidden)]
pub use cli::main;
pub use epoch::{index, novelty};
