//! Every call, with the type of its result. `service/calls.rs` answers them.

use backing::survey::{SwitchOrder, SwitchState};
use model::inventory::Enrolment;
use model::{CacheAction, DatastoreName, HostName, Snapshot, VmName};
use protocol::cache::SwitchResult;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::cache::CacheProspect;
use super::doctor::Check;
use super::error::Error;
use super::plans::{Plan, PlanSummaries, Proposal};
use super::sharing::{Groups, HeatMap, Sharing};
use super::status::{SnapshotDocument, Status};
use super::storage::{Attached, Datastores, Detached, OldImage, Traffic};
use super::users::User;
use crate::reasons::NameKind;
use crate::records::Actor;

pub(crate) trait Call: Into<Request> + Send + 'static {
    type Output: Serialize + DeserializeOwned + Send;
    /// The call's comment.
    const SUMMARY: &str;
}

pub(crate) trait Handle<C: Call> {
    fn handle(&self, call: C, by: &Actor) -> impl Future<Output = Result<C::Output, Error>> + Send;
}

/// Each entry has a comment, the call's name on the control socket, its type, and the type of its result.
macro_rules! calls {
    ($(#[doc = $summary:literal] $wire:literal: $name:ident $fields:tt -> $output:ty;)+) => {
        $(
            call_type!(#[doc = $summary] $name $fields);

            impl Call for $name {
                type Output = $output;
                const SUMMARY: &str = $summary;
            }

            impl From<$name> for Request {
                fn from(call: $name) -> Self {
                    Self::$name(call)
                }
            }
        )+

        /// Any call, as it travels over the control socket.
        #[derive(Serialize, Deserialize)]
        pub(crate) enum Request {
            $(#[serde(rename = $wire)] $name($name),)+
        }

        impl Request {
            pub(crate) async fn run<S>(self, service: &S, by: &Actor) -> Result<serde_json::Value, Error>
            where
                $(S: Handle<$name>,)+
            {
                let result = match self {
                    $(Self::$name(call) => serde_json::to_value(service.handle(call, by).await?),)+
                };
                result.map_err(|error| Error::Internal(error.into()))
            }
        }
    };
}

macro_rules! call_type {
    (#[$doc:meta] $name:ident ()) => {
        #[$doc]
        #[derive(Serialize, Deserialize)]
        pub(crate) struct $name;
    };
    (#[$doc:meta] $name:ident ($value:ty)) => {
        #[$doc]
        #[derive(Serialize, Deserialize)]
        pub(crate) struct $name(pub(crate) $value);
    };
    (#[$doc:meta] $name:ident { $($field:ident: $type:ty),+ }) => {
        #[$doc]
        #[derive(Clone, Serialize, Deserialize)]
        pub(crate) struct $name {
            $(pub(crate) $field: $type,)+
        }
    };
}

calls! {
    /// Hosts and VMs, from libvirt on every host now
    "status": GetStatus() -> Status;
    /// Datastores and disks
    "datastores": GetDatastores() -> Datastores;
    /// Check the installation
    "doctor": RunDoctor() -> Vec<Check>;
    /// The dashboard's URL, if it is up
    "dashboard": GetDashboardUrl() -> Option<String>;
    /// Whose token this is
    "user": GetUser() -> User;

    /// The last epoch's snapshot. With `codes` it has a stable code beside each sentence, and version 2
    "snapshot": GetSnapshot { codes: bool } -> SnapshotDocument;
    /// The cluster as it is now, with what the last epoch measured
    "outlook": GetCurrentSnapshot() -> SnapshotDocument;
    /// The snapshot from which a plan was made
    "plan_snapshot": GetPlanSnapshot(i64) -> SnapshotDocument;
    /// Answer once the next whole epoch has ended
    "await_epoch": AwaitEpoch() -> ();
    /// Pairs among the VMs that share most
    "sharing": GetSharing { most: usize } -> Sharing;
    /// Sharing groups
    "groups": GetGroups() -> Groups;
    /// The whole similarity matrix
    "heat_map": GetHeatMap() -> HeatMap;
    /// Storage traffic, latency and moves over time
    "traffic": GetTraffic { minutes: u64 } -> Traffic;

    /// The plan that waits or runs, or else what the last epoch found
    "proposal": GetProposal() -> Proposal;
    /// One plan, with the progress of its steps
    "plan": GetPlan(i64) -> Plan;
    /// Past and open plans with their steps, newest first
    "history": GetHistory { most: u32 } -> Vec<Plan>;
    /// Past and open plans, without their steps
    "plans": ListPlans { most: u32 } -> PlanSummaries;
    /// Carry out a plan that waits. It answers at once
    "approve": Approve(i64) -> Plan;
    /// Turn down a plan that waits
    "reject": Reject(i64) -> Plan;
    /// Stop a plan that runs
    "cancel": Cancel(i64) -> Plan;
    /// Lift the holds of that plan, or of all, and plan at once
    "retry": Retry(Option<i64>) -> Proposal;
    /// Start or end the drain of a host or a datastore, and plan at once
    "drain": Drain { name: String, is_datastore: bool, drained: bool } -> Proposal;

    /// Put a host out of the cluster
    "revoke": Revoke(HostName) -> ();
    /// Delete these old images, or with no ids all but the doubtful ones. With `forget`, only their records go
    "clean": Clean { ids: Vec<i64>, forget: bool } -> Vec<OldImage>;
    /// Give a VM the channel through which its agent reports
    "enroll": Enroll(VmName) -> Enrolment;
    /// What this would do to the disks of the VMs with these names or patterns, or with none of all VMs
    "survey_cache": SurveyCache { action: CacheAction, vms: Vec<VmName>, disk: Option<String> } -> Vec<CacheProspect>;
    /// Start to attach, refresh or detach a disk, or with `watches` only say how that stands, with the host to ask next
    "switch_disk": SwitchDisk { host: HostName, order: SwitchOrder, watches: bool } -> (HostName, SwitchState);
    /// Put a disk on one of its host's cache's named images
    "attach": Attach { vm: VmName, disk: String, image: Option<String>, unchecked: bool } -> SwitchResult<Attached>;
    /// Give a disk back the source that it had
    "detach": Detach { vm: VmName, disk: String, unchecked: bool } -> SwitchResult<Detached>;
    /// Have another host's cache export a VM's disks
    "prepare": Prepare { vm: VmName, host: HostName } -> ();
}

pub(crate) enum DrainTarget {
    Host(HostName),
    Datastore(DatastoreName),
}

impl Drain {
    /// A host goes before a datastore of the same name.
    pub(crate) fn target(&self, snapshot: &Snapshot) -> Result<DrainTarget, Error> {
        let hosts = if self.is_datastore { &[][..] } else { &snapshot.hosts };
        let hosts = || hosts.iter().map(|host| &host.name);
        let datastores = || snapshot.datastores.iter().map(|datastore| &datastore.name);
        if let Some(host) = hosts().find(|host| host.as_str() == self.name) {
            return Ok(DrainTarget::Host(host.clone()));
        }
        if let Some(datastore) = datastores().find(|datastore| datastore.as_str() == self.name) {
            return Ok(DrainTarget::Datastore(datastore.clone()));
        }
        let kind = match (self.is_datastore, snapshot.datastores.is_empty()) {
            (true, _) => NameKind::Datastore,
            (false, true) => NameKind::Host,
            (false, false) => NameKind::HostOrDatastore,
        };
        let known = hosts().map(HostName::as_str).chain(datastores().map(DatastoreName::as_str));
        Err(Error::unknown(kind, &self.name, known))
    }
}
