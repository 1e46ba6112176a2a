//! Where disks' images lie, as a node sees it. These types travel between node and manager.

mod obstacle;

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use self::obstacle::DiskObstacle;
use crate::io::IoCounts;
use crate::progress::Progress;
use crate::{Bytes, VmId};

pub const NBD_PORT: u16 = 10809;

/// The address of a datastore. It is written as text.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(with = "String", inline))]
pub enum Location {
    /// A mount point, or one of a node's `shared_paths`.
    Folder(PathBuf),
    Nbd {
        host: String,
        port: u16,
    },
    /// A kindred-store, by its identity.
    Store(String),
    /// Storage such as a block device or a Ceph pool. Kindred measures it, and moves no disk to it or from it.
    Other(String),
}

impl Location {
    pub fn nbd(host: &str, port: Option<u16>) -> Self {
        Self::Nbd { host: host.to_ascii_lowercase(), port: port.unwrap_or(NBD_PORT) }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::Nbd { host, port } if host.contains(':') => write!(f, "nbd://[{host}]:{port}"),
            Self::Nbd { host, port } => write!(f, "nbd://{host}:{port}"),
            Self::Store(identity) => write!(f, "store:{identity}"),
            Self::Other(text) => write!(f, "other:{text}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "\"{0:.100}\" is not a location; write /FOLDER, nbd://HOST:PORT or store:IDENTITY, as `kindred datastores` shows them"
)]
struct InvalidLocation<'a>(&'a str);

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let nbd = |address: &str| {
            let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
                Some((host, port)) => (host, Some(port.parse().ok()?)),
                None => (address, None),
            };
            (!host.contains('/')).then(|| Self::nbd(host.trim_matches(['[', ']']), port))
        };
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let location = match &*scheme.to_ascii_lowercase() {
            _ if text.starts_with('/') => {
                Some(Self::Folder(PathBuf::from(text).components().collect()))
            }
            "nbd" => rest.strip_prefix("//").and_then(|address| nbd(address.trim_end_matches('/'))),
            "store" => Some(Self::Store(rest.to_ascii_lowercase())),
            "other" => Some(Self::Other(rest.to_owned())),
            _ => None,
        };
        location.ok_or_else(|| InvalidLocation(text).to_string())
    }
}

impl Serialize for Location {
    fn serialize<S: Serializer>(&self, writer: S) -> Result<S::Ok, S::Error> {
        writer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        crate::document::parse_word(reader)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Image {
    pub location: Location,
    /// Its name on the datastore. In a folder, that is its path relative to the folder.
    pub name: String,
}

impl Image {
    pub fn file_name(&self) -> &str {
        self.name.rsplit('/').next().unwrap_or_default()
    }

    /// Whether the two may be the same data. One file can be a path here, an NBD export there, and a store's image too.
    pub fn may_be(&self, other: &Self) -> bool {
        let is_other_kind =
            std::mem::discriminant(&self.location) != std::mem::discriminant(&other.location);
        self == other || is_other_kind && self.file_name() == other.file_name()
    }
}

impl fmt::Display for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.location.to_string().trim_end_matches('/'), self.name)
    }
}

/// For each NBD server that has one, the folder whose files it serves, as the hosts see it.
pub type ExportFolders = Vec<(Location, PathBuf)>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HostStorage {
    pub datastores: Vec<HostDatastore>,
    pub disks: Vec<HostDisk>,
    /// Every image that a live or saved definition names, backing files and CDs included.
    pub in_use: Vec<(VmId, Image)>,
    /// VMs whose definitions could not be read, so that nothing is known of their disks.
    #[serde(default)]
    pub unread: Vec<VmId>,
    /// Whether its VMs cannot have disks on NBD servers.
    pub lacks_nbd: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HostDatastore {
    pub location: Location,
    /// An identifier: hosts that give the same one reach the same data. `None` if the datastore is this host's own.
    ///
    /// It may read like a phrase, but the manager stores it in its keys for datastores, so its text must never change.
    pub shared_as: Option<String>,
    /// The name of the first of libvirt's pools on it, and that pool's folder relative to the location.
    pub pool: Option<(String, String)>,
    /// `None` where this host cannot make images.
    pub space: Option<Space>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Space {
    pub capacity: Bytes,
    pub free: Bytes,
}

impl Space {
    /// `blocks` are `f_blocks`, `f_bfree` and `f_bavail` of `statvfs`. Blocks that are reserved for root count as no
    /// capacity.
    pub fn of_file_system(block_size: u64, blocks: [u64; 3]) -> Self {
        let [all, unused, free] = blocks.map(|count| Bytes::new(count.saturating_mul(block_size)));
        Self { capacity: all - (unused - free), free }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HostDisk {
    pub vm: VmId,
    pub target: String,
    pub image: Image,
    /// The space that it takes.
    pub size: Bytes,
    /// What a copy would take, where that would fill its holes.
    pub filled_size: Option<Bytes>,
    pub is_writable: bool,
    /// `None` if it can move.
    #[serde(default)]
    pub obstacle: Option<DiskObstacle>,
    /// The `obstacle` in words, for showing. [`HostDisk::with_obstacle`] keeps the two in step.
    pub immovable: Option<String>,
    /// Whether it cannot move only because its hypervisor has no block copy, so that an operator could move it.
    pub is_movable_by_hand: bool,
    /// Whether it can be given a [`ReadLimit`]: libvirt has limits for it, and the operator has set none.
    pub takes_limits: bool,
}

impl HostDisk {
    #[must_use]
    pub fn with_obstacle(self, obstacle: Option<DiskObstacle>) -> Self {
        Self { immovable: obstacle.as_ref().map(ToString::to_string), obstacle, ..self }
    }
}

/// What a disk has done so far.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DiskMeter {
    /// When it was read, by the host's monotonic clock. Each meter has its own, since reading them all takes a while.
    pub clock: Duration,
    pub vm: VmId,
    pub target: String,
    pub image: Image,
    /// What the guest asked for, by libvirt's count.
    pub asked: IoCounts,
    /// What reached the datastore. That is the same, but for a disk behind the cache.
    pub served: IoCounts,
    /// Why these counts say nothing about the datastore, if they do not.
    pub blur: Option<MeterCaveat>,
    pub is_being_copied: bool,
    pub limits: Option<IoLimits>,
}

/// Why a disk's counts say nothing about its datastore.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum MeterCaveat {
    /// Reads may be served by the page cache, or from a backing file elsewhere.
    OtherSources,
    /// Only its agent counts them, and no guest is trusted.
    GuestsWord,
}

/// A disk's `<iotune>`. Each array has the limits per second for all I/O, for reads and for writes. 0 is no limit.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct IoLimits {
    pub requests: [u64; 3],
    pub bytes: [u64; 3],
    /// The VM's disks of one group share the limits.
    pub group: String,
}

/// A quota as libvirt enforces it, for some of a VM's disks together.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ReadLimit {
    pub vm: VmId,
    pub targets: Vec<String>,
    pub per_second: u64,
}

/// One disk's move from its image to a new one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Relocation {
    pub vm: VmId,
    pub target: String,
    pub old: Image,
    pub new: Image,
    pub folders: ExportFolders,
}

/// What libvirt says of a disk that is being relocated.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct DiskState {
    /// `None` if the VM does not run here.
    pub live: Option<NamedImage>,
    /// `None` if it has no saved definition here, or that has no such disk.
    pub saved: Option<NamedImage>,
    /// The copy to the new image, while there is one.
    pub copy: Option<Copying>,
}

/// Which image a definition names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum NamedImage {
    Old,
    New,
    Neither,
}

/// A block copy that is running.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Copying {
    /// Both images are the same, and every write goes to both.
    pub is_ready: bool,
    pub progress: Progress,
    /// QEMU has been told to pivot or to abort, and is at it.
    #[serde(default)]
    pub is_ending: bool,
}

#[deprecated(since = "0.2.0", note = "renamed to `HostDisk`")]
pub type SeenDisk = HostDisk;
#[deprecated(since = "0.2.0", note = "renamed to `HostDatastore`")]
pub type SeenDatastore = HostDatastore;

// The enums' old names are re-exports, because variants cannot be imported through a type alias.
#[deprecated(since = "0.2.0", note = "renamed to `MeterCaveat`")]
pub use MeterCaveat as Blur;
#[deprecated(since = "0.2.0", note = "renamed to `NamedImage`")]
pub use NamedImage as Side;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_location_has_one_spelling() {
        for (typed, shown) in [
            ("NBD://Nas/", "nbd://nas:10809"),
            ("nbd://[fd00::1]", "nbd://[fd00::1]:10809"),
            ("nbd://[fd00::1]:7", "nbd://[fd00::1]:7"),
            ("/vms//fast/", "/vms/fast"),
            ("store:00AB", "store:00ab"),
        ] {
            assert_eq!(typed.parse::<Location>().unwrap().to_string(), shown);
        }
        assert!(
            ["vms", "nbd://nas/disk.img", "nbd://nas:x"]
                .iter()
                .all(|text| text.parse::<Location>().is_err())
        );
    }
}
