//! What is wrong with kindred.toml, with the state's file, or with what a command was given.

use std::io;
use std::path::PathBuf;

use model::{Bytes, DatastoreName, DiskName, HostName, Sentence, VmName};

#[derive(Debug)]
pub(crate) enum ConfigMistake {
    NotAWebAddress,
    NotAWindow(String),
    NoHostInUri,
    LocationTaken(DatastoreName),
    RelativeFolder,
    FolderWithoutNbd,
}

/// Damage to the database's file as a whole, which only a backup repairs.
#[derive(Debug, Clone)]
pub(crate) struct FileDamage {
    pub(crate) path: PathBuf,
    pub(crate) kind: FileDamageKind,
}

#[derive(Debug, Clone)]
pub(crate) enum FileDamageKind {
    Missing,
    Empty,
    Truncated {
        length: u64,
    },
    NotKindred,
    /// The text is SQLite's.
    Corrupt(String),
}

impl std::error::Error for FileDamage {}

/// A mistake in what an operator gave to a command. The exit status is 2.
#[derive(Debug)]
pub(crate) enum InputError {
    Unreadable {
        path: PathBuf,
        error: io::Error,
    },
    BackupExists(PathBuf),
    BackupUnusable {
        path: PathBuf,
        error: anyhow::Error,
    },
    RestoreOverCluster(PathBuf),
    InvalidUserName {
        max_bytes: usize,
    },
    UserExists(String),
    RelativeSharedPath(PathBuf),
    UriGivenTwice(String),
    HostGivenTwice {
        uri: String,
        host: HostName,
    },
    NeedsVmAndDisk,
    FreezingUnconfirmed,
    VmExists(VmName),
    DiskExists(DiskName),
    CannotCalibrate {
        folder: PathBuf,
        obstacle: CalibrationObstacle,
    },
    /// The manager has refused the call in these words.
    RefusedByManager(String),
}

impl std::error::Error for InputError {}

#[derive(Debug)]
pub(crate) enum CalibrationObstacle {
    TooSmall { min: Bytes },
    TooLarge { size: Bytes, free: Bytes },
    NoScratchFile(io::ErrorKind),
    NoDirectIo,
}

/// Why a command could not do what it was asked. The exit status is 1.
#[derive(Debug)]
pub(crate) enum CommandError {
    NoCluster(PathBuf),
    ClusterExists(PathBuf),
    ManagerAlreadyRuns(PathBuf),
    ManagerNotRunning,
    ManagerUnreachable {
        socket: PathBuf,
        error: io::Error,
    },
    ManagerStopped,
    /// The manager has failed, and says so in these words.
    FailedInManager(String),
    DoctorFoundFaults,
    ImagesKept,
    FreezingDeclined,
    DisksLeft,
    CacheChangeLost,
    NoPlanApproved,
    PlanNotApproved(i64),
    PlanIncomplete(i64),
    /// `vm` is `None` if the new VM has no name yet.
    NoHostFits {
        vm: Option<VmName>,
        cause: Sentence,
    },
    NoDatastoreFits {
        disk: Option<DiskName>,
        cause: Sentence,
    },
}

impl std::error::Error for CommandError {}
