//! All of libvirt behind one safe interface. Every call blocks until its deadline: keep them off async threads.
//!
//! A module uses only those above it.
//!
//! | Module | Its job |
//! |---|---|
//! | `lanes` | Deadlines for calls that cannot be interrupted |
//! | `xml` | Reads and edits libvirt's XML. No I/O |
//! | `host` | This machine's mounts and pools, without libvirt |
//! | `error` | What a call can fail with |
//! | [`recovery`] | Judges how a migration or a block copy stands. No I/O |
//! | `qemu_img` | Runs qemu-img |
//! | `connection` | Connections to libvirtd, what its driver can do, and its events |
//! | `channels` | The channels through which guests' agents report |
//! | `migration` | Starts, watches, aborts and repairs migrations |
//! | `bases` | Disks whose base is behind the host cache: live attach, refresh and detach |
//! | `cache` | Disks on the cache's named images: attach, detach, exports and the hook's checks |
//! | `storage` | Datastores, disk statistics, I/O limits and block copies |
//! | `inventory` | The host and its VMs, with their needs and obstacles |
//! | `render` | Sentences |

pub mod recovery;

mod bases;
mod cache;
mod channels;
mod connection;
mod error;
mod host;
mod inventory;
mod lanes;
mod migration;
mod qemu_img;
mod render;
mod storage;
mod xml;

pub use bases::hook::{RelayedBases, StartRefusal, named_relays, relayed_bases};
pub use bases::review::{BaseFindings, BaseReview};
pub use bases::switch::{SwitchEnd, SwitchHost};
pub use cache::attach::OriginalDisk;
pub use cache::changed_bases::{ChangedBase, changed_bases};
pub use cache::corrections::{Correction, CorrectionReport, DefinitionProblem};
pub use cache::duplicate_images::check_duplicate_images;
pub use cache::hook::{NamedSocket, is_receiving_storage, named_sockets};
pub use cache::pinned_chain::{WrongBase, check_backing_chains};
pub use channels::Channel;
pub use connection::driver::local_uri;
pub use connection::events::Event;
pub use connection::hypervisor::Hypervisor;
pub use connection::session::Session;
pub use error::{CallbackError, DuplicateImage, ImageError, LibvirtError, Refusal};
pub use inventory::content::{ContentSample, cacheable_part, sample_content};
pub use inventory::counters::VmCounters;
pub use inventory::identity::HostIdentity;
pub use inventory::read_only::{DiskImage, LinkedClone, ReadOnlyInventory, read_only_inventory};
pub use migration::jobs::{JobInfo, JobState};
pub use storage::Storage;
pub use storage::block_copy::BlockCopy;
pub use storage::datastores::CacheNames;
pub use xml::definition::Definition;
pub use xml::error::{DefinitionError, EditError};
