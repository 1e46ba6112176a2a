//! What a call into this crate can fail with.

use std::io;
use std::path::PathBuf;

use backing::ChainError;
use backing::survey::CacheObstacle;
use model::images::{DiskObstacle, Image, Location};
use model::inventory::{Activity, Obstacle};
use model::text::printable;
use model::{Sentence, VmId};
use strum::IntoStaticStr;
use virt::error::ErrorNumber;

use crate::xml::error::{DefinitionError, EditError};

/// The error of a function that the caller has passed in, such as one that talks to the cache.
pub type CallbackError = Box<dyn std::error::Error + Send + Sync>;

/// Why a node's call to libvirt failed.
#[derive(Debug, thiserror::Error, IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "libvirt_")]
pub enum LibvirtError {
    /// No connection to libvirtd could be opened.
    #[error(
        "cannot reach libvirt at {uri}: {cause}. Check that libvirtd runs there and that `virsh -c '{uri}' list` works for this user"
    )]
    Unreachable { uri: String, cause: String },
    /// A query passed its deadline.
    #[error("libvirt at {0} does not answer")]
    NoAnswer(String),
    /// A change passed its deadline, and may still take effect.
    #[error("libvirt has not finished with this VM; what it was last asked may still take effect")]
    Unfinished,
    /// The host does not have the VM.
    #[error("this host has no such VM")]
    NoSuchVm,
    /// The node did not make the change, since it would be unsafe or cannot be made as things are.
    #[error(transparent)]
    Refused(Box<Refusal>),
    /// The VM is stopped, and has UEFI variables or TPM state, which only a live migration carries along.
    #[error("{}", Obstacle::FirmwareState)]
    FirmwareState,
    /// The VM is transient.
    #[error("it has no saved definition; `virsh define` gives it one")]
    NotSaved,
    /// libvirt returned an error, which the sentence quotes.
    #[error("libvirt says: {0}")]
    Call(String),
    /// libvirt returned XML that cannot be read.
    #[error("libvirt gave a definition that cannot be read: {0}")]
    Definition(#[from] DefinitionError),
}

impl LibvirtError {
    /// For sending to the manager.
    pub fn sentence(&self) -> Sentence {
        Sentence::of(self)
    }
}

impl From<virt::error::Error> for LibvirtError {
    fn from(error: virt::error::Error) -> Self {
        if error.code().is(ErrorNumber::NoDomain) {
            Self::NoSuchVm
        } else {
            Self::Call(error.message().to_owned())
        }
    }
}

impl From<Refusal> for LibvirtError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

impl From<ChainError> for LibvirtError {
    fn from(error: ChainError) -> Self {
        Refusal::Chain(error).into()
    }
}

impl From<CacheObstacle> for LibvirtError {
    fn from(obstacle: CacheObstacle) -> Self {
        Refusal::Obstacle(obstacle).into()
    }
}

impl From<EditError> for LibvirtError {
    fn from(error: EditError) -> Self {
        Refusal::Edit(error).into()
    }
}

/// Why this crate did not make a change.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Edit(EditError),
    #[error("{0}")]
    Callback(CallbackError),
    #[error("its definition was changed meanwhile; try again")]
    DefinitionChanged,

    // Channels and migrations.
    #[error("{}. Behind the cache it needs none", Obstacle::XenConsoleHazard)]
    XenConsoleHazard,
    #[error("the VM is active on its target")]
    ActiveOnTarget,
    #[error("Xen cannot abort a migration")]
    CannotAbort,
    /// A repair is meant for another state than the one that the VM is in.
    #[error("the VM is {0} by now")]
    StateChanged(Activity),

    // Attach and detach.
    #[error("that disk is behind the cache already")]
    AlreadyAttached,
    #[error(
        "no way back is known for a disk \"{0}\": `kindred cache attach` has not put it behind the cache, or it has moved since"
    )]
    NoAttachRecord(String),
    #[error(
        "the disk now has the image {image}, and the way back leads to {origin}, which another image was made from. Give it its source with `virsh edit`"
    )]
    OtherImage { image: String, origin: String },
    #[error(
        "it has a managed save, and would start from that with the disk as it is now, so nothing was changed. Start it and shut it down first, or discard its memory with `virsh managedsave-remove`; --unchecked does not skip this"
    )]
    ManagedSave,
    #[error(
        "its snapshot \"{0}\" names the disk's present source, and a revert would go back to writing there, so nothing was changed. Delete the snapshot, or pass --unchecked if both sources are the same file"
    )]
    Snapshot(String),
    #[error("that disk is being copied; try again when the copy has ended")]
    BeingCopied,
    #[error("the VM was started meanwhile and is writing to that disk; shut it down first")]
    StartedMeanwhile,
    #[error("nothing was changed: {0}")]
    DuplicateImage(DuplicateImage),
    #[error("it runs on {pinned}, which its overlay no longer names; restart it first")]
    RunsOnOldBase { pinned: String },
    #[error(
        "its overlay {overlay} names {} and its definition has {pinned}, and release 0.1.0 did not record whether you pinned that. If the overlay is right, pass --unchecked; if not, correct it with `qemu-img rebase -u` ({cause})",
        .named.as_deref().unwrap_or("no backing file")
    )]
    DoubtfulBase { overlay: String, named: Option<String>, pinned: String, cause: CallbackError },

    // Attach, refresh and detach through a relay.
    #[error("{0}")]
    Obstacle(CacheObstacle),
    #[error(transparent)]
    Chain(ChainError),
    #[error("the file system of {} does not answer", .0.display())]
    StorageUnresponsive(PathBuf),
    #[error("cannot change {}: {cause}", .path.display())]
    ChangeFailed { path: PathBuf, cause: ImageError },
    #[error("its block job ended without its result, as it does when the storage is full or fails")]
    JobFailed,
    #[error(
        "the guest writes faster than its new writes are copied; wait for a quieter time, or slow the disk with `virsh blkdeviotune`"
    )]
    Outpaced,
    #[error("QEMU waits for a gap in the guest's writes to switch to its copy")]
    PivotWaits,
    #[error("another program has given the disk other files meanwhile")]
    ChangedByOthers,

    // I/O limits, block copies and images.
    #[error("the QEMU of {0} cannot take a limit now")]
    LimitNotSet(VmId),
    #[error("{0}")]
    ImmovableDisk(DiskObstacle),
    #[error("the VM no longer runs on {0}")]
    NotOnOldImage(Image),
    #[error("the VM does not run on {0}")]
    NotOnNewImage(Image),
    #[error("{0} cannot take a disk")]
    UnsupportedDatastore(Location),
    #[error("a kindred-store takes only raw images")]
    StoreTakesOnlyRaw,
    #[error("{0} has no folder to make images in")]
    NoFolderToCreateIn(Location),
    #[error("cannot make {}: {cause}", .path.display())]
    CreateFailed { path: PathBuf, cause: ImageError },
    #[error("the VM {0} uses it")]
    ImageInUse(VmId),
    #[error("the VM {0} cannot be read just now, and may use it")]
    ImageMayBeInUse(VmId),
    #[error("its datastore has no folder in kindred.toml")]
    NoFolderToDeleteFrom,
    #[error("cannot delete {}: {cause}", .path.display())]
    DeleteFailed { path: PathBuf, cause: ImageError },
}

/// Why an image file could not be created or deleted.
#[derive(Debug, thiserror::Error)]
pub enum ImageError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("its file system does not answer")]
    MountUnresponsive,
    #[error("cannot run qemu-img: {0}")]
    QemuImgNotStarted(io::Error),
    #[error("`qemu-img {0}` did not finish")]
    QemuImgTimeout(String),
    /// With what it wrote to its standard error.
    #[error("{0}")]
    QemuImgFailed(String),
    #[error("qemu-img gave no size")]
    NoSize,
    #[error("its image has internal snapshots, bitmaps or a data file, which a copy would lose")]
    UncopiedFeatures,
    #[error("its image does not record its backing file's format")]
    NoBackingFormat,
    #[error("{0} is not the file that was made for it; check the datastore's folder")]
    ExportIsOtherFile(String),
}

/// Two disks of one VM on one image of the cache.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "disks {} and {} would both have the image {}, and one would write it under the other",
    printable(.first), printable(.second), printable(.image)
)]
pub struct DuplicateImage {
    pub(crate) first: String,
    pub(crate) second: String,
    pub(crate) image: String,
}
