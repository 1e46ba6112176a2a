//! What a step writes to the journal before it acts, so that it can be settled after a restart.

use backing::survey::SwitchOrder;
use model::images::Relocation;
use model::inventory::Activity;
use model::{Bytes, DatastoreName, DiskName, HostName, Quota, VmId};
use serde::{Deserialize, Serialize};
use vmm_bridge::recovery::CopyPhase;

use super::storage::DatastoreKey;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StepJob {
    Migration(MigrationJob),
    #[serde(rename = "relocation")]
    DiskMove(Box<DiskMoveJob>),
    Quota(QuotaJob),
    Cache(CacheJob),
}

/// The node keeps its own journal of each order, in the VM's definition.
#[derive(Serialize, Deserialize)]
pub(crate) struct CacheJob {
    pub(crate) host: HostName,
    pub(crate) orders: Vec<SwitchOrder>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MigrationJob {
    pub(crate) vm: VmId,
    pub(crate) from: HostName,
    pub(crate) to: HostName,
    /// This and the next two fields are as libvirt showed them just before the step.
    pub(crate) activity: Activity,
    pub(crate) autostart: bool,
    pub(crate) was_defined_on_target: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DiskMoveJob {
    pub(crate) host: HostName,
    pub(crate) disk: DiskName,
    /// The source and the target.
    pub(crate) datastores: [DatastoreName; 2],
    pub(crate) size: Bytes,
    #[serde(with = "StoredPhase")]
    pub(crate) phase: CopyPhase,
    pub(crate) relocation: Relocation,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "CopyPhase", rename_all = "snake_case")]
enum StoredPhase {
    Copying,
    Pivoting,
    Pivoted,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct QuotaJob {
    pub(crate) vm: VmId,
    pub(crate) host: HostName,
    pub(crate) from: Option<QuotaGrant>,
    pub(crate) to: Option<QuotaGrant>,
}

/// A quota in force, with the datastore for which it was given.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct QuotaGrant {
    pub(crate) quota: Quota,
    pub(crate) datastore: DatastoreKey,
}
