//! What a node tells of a disk for `kindred cache`, and what it is told to do with it.

use std::path::PathBuf;

use model::images::DiskObstacle;
use model::inventory::Progress;
use model::{Bytes, CacheAction, HostName, UnknownVariant, VmId, VmName};
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use crate::FileVersion;

/// The disks of one host's VMs.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HostSurvey {
    pub disks: Vec<DiskSurvey>,
    /// The VMs that libvirt or their storage did not answer for.
    pub unread: Vec<VmId>,
    /// What keeps every disk on the host from being attached.
    pub obstacle: Option<CacheObstacle>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DiskSurvey {
    pub vm: VmId,
    pub target: String,
    /// Whether the guest writes it. Other drives are listed only for the files that they use.
    pub is_writable: bool,
    /// Its files from the top, also those behind the cache.
    pub files: Vec<SurveyedFile>,
    pub route: Route,
    /// Its live or its saved definition names a relay, and yet it does not read through one.
    pub has_unused_relay: bool,
    /// Set if Kindred has frozen its image.
    pub overlay: Option<OverlaySize>,
    /// What has begun and not ended.
    pub under_way: Option<CacheAction>,
    /// Why that cannot end just now.
    pub wait_cause: Option<String>,
    /// An operator has detached it, so no rule attaches it again.
    pub is_kept_out: bool,
    /// What keeps it from being attached, refreshed and detached alike.
    pub obstacle: Option<CacheObstacle>,
    /// What keeps its image from being frozen, and from being refreshed if it is.
    pub freeze_obstacle: Option<CacheObstacle>,
    /// What keeps Kindred's overlay from being folded into its image.
    pub fold_obstacle: Option<CacheObstacle>,
    /// `None` unless it is attached and its host's cache answers.
    pub digests: Option<DigestState>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SurveyedFile {
    pub path: PathBuf,
    /// With its symbolic links resolved.
    pub real_path: PathBuf,
    pub is_raw: bool,
    pub is_write_protected: bool,
    /// The VM wrote it until a snapshot was taken, so it may be committed into.
    pub was_written: bool,
    /// `None` if it cannot be looked at.
    pub version: Option<FileVersion>,
}

/// How a disk is read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Route {
    Direct,
    /// Its files from this position on are read through a relay.
    Relay(usize),
    /// It is an image of a kindred-store, or of a folder that the cache was given.
    NamedImage,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct OverlaySize {
    /// The space that the overlay takes.
    pub overlay_bytes: Bytes,
    /// The space that the frozen image takes.
    pub image_bytes: Bytes,
    /// Whether the overlay has any of the VM's writes.
    pub is_written: bool,
}

impl OverlaySize {
    pub fn is_empty(self) -> bool {
        !self.is_written
    }

    /// What is in the overlay bypasses the cache, and takes its space a second time.
    pub fn is_worth_refreshing(self) -> bool {
        self.overlay_bytes >= Bytes::mib(16).max(self.image_bytes.scaled(0.1))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DigestState {
    Complete,
    /// What has no digest yet is read uncached.
    Building(Progress),
    /// With the error.
    Failed(String),
}

/// One disk to attach, refresh or detach.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SwitchOrder {
    pub vm: VmId,
    pub target: String,
    pub action: CacheAction,
    /// The file that goes behind the cache or leaves it, with those under it.
    pub base: PathBuf,
    /// The base as the survey found it.
    pub base_version: Option<FileVersion>,
    /// After a detach, no rule is to attach it again.
    pub keeps_out: bool,
    /// After a detach, no disk reads the base through a cache, so its digests can go.
    pub removes_digests: bool,
}

impl SwitchOrder {
    /// Whether the frozen image has the writes that its overlay had when this order was made.
    pub fn is_folded_in(&self, disk: &DiskSurvey) -> bool {
        let is_empty = disk.overlay.is_none_or(OverlaySize::is_empty);
        is_empty || disk.files.last().is_some_and(|image| image.version != self.base_version)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SwitchState {
    /// With the progress of a fold, if that is known.
    Running(Option<Progress>),
    /// It cannot go on just now, for this cause. The node tries again by itself.
    Waiting(String),
    Done,
    /// The node knows of no such change, as when it was restarted before it had written the journal.
    NotBegun,
    /// With the error. The disk has all its writes.
    Failed(String),
}

/// Why `kindred cache` leaves a disk as it is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, IntoStaticStr)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case", prefix = "cache_")]
pub enum CacheObstacle {
    /// Its host's cache does not answer, or is of a release that cannot serve backing files by their paths.
    NotRunning,
    /// Its host lacks Kindred's hook for libvirt.
    NoHook,
    /// Its host enforces SELinux, and lacks the module that lets QEMU reach its relay.
    SelinuxModuleMissing,
    /// Its host runs Xen.
    Xen,
    /// libvirt or the storage does not answer for its VM.
    Unresponsive,
    /// Its host could not be asked, or could not look for other users of the image.
    Unsurveyed { cause: String },
    /// It is not a file.
    NotAFile,
    /// It is of a kind that libvirt cannot copy.
    Uncopyable { cause: DiskObstacle },
    /// One of its files cannot be read, or cannot be served.
    UnreadableChain { cause: String },
    /// Its definition has another backing chain than its images' headers name.
    PinnedElsewhere,
    /// Its saved definition names another image for the next start.
    OtherImageAtNextStart,
    /// It is a copy of an attached disk that has all its data, and its VM was started before its definition was corrected.
    EmptyRelay,
    /// It runs on its own files, but its saved definition is attached.
    AttachedAtNextStart,
    /// Its VM has no saved definition.
    TransientVm,
    /// Its VM has a managed save.
    ManagedSave,
    /// Its VM is being migrated, backed up or saved, or has a block job.
    Busy,
    /// Its VM is stopped here, and another program has the image open.
    OpenElsewhere,
    /// It is an image of a kindred-store or of an `--images` folder.
    NamedImage,
    /// It is a full copy under an external snapshot.
    UnderSnapshot,
    /// Its VM or its image has snapshots.
    Snapshots,
    /// Its VM has checkpoints, or its image has bitmaps.
    Checkpoints,
    /// A file is where Kindred would put one of its own.
    FileInTheWay { path: PathBuf },
    /// An overlay of Kindred's is beside its image, and its definition does not name it.
    NewerData { path: PathBuf },
    /// Another VM uses the image.
    ImageUsedByVm { vm: VmName },
    /// The image is the backing file of another image.
    ImageUsedByFile { path: PathBuf },
    /// Its VM is defined on a second host, where it would keep the files that it has now.
    DefinedElsewhere { host: HostName },
    /// A host that may have a user of the image did not answer.
    UsersUnknown { host: HostName },
    /// It is a full copy, and only linked clones were asked for.
    FullCopy,
    /// `cache.exclude` in kindred.toml names its VM.
    Excluded,
    /// An obstacle of a later release.
    #[serde(untagged)]
    Unknown(UnknownVariant),
}
