//! Builds a [`Snapshot`] from inventories, measurements and the configuration.
//!
//! All of this is pure: it asks no host, reads no file and has no clock. [`cluster_view`] gives what the hosts show now.
//! The other functions add to that what an epoch has measured, and what must not move.

mod cache_survey;
mod estimate;
mod holds;
mod hosts;
mod io_history;
mod io_interval;
mod reads;
mod rules;
mod sharing;
mod storage;
#[cfg(test)]
mod tests;
mod view;
mod vms;

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use model::{Snapshot, VmId};

pub(crate) use self::cache_survey::{CacheSurvey, Prospect, SurveyedDisk};
pub(crate) use self::estimate::{SampledImages, estimated_snapshot};
pub(crate) use self::holds::{Restrictions, add_holds, add_restrictions};
pub(crate) use self::io_history::{IoHistory, MIN_INTERVALS};
pub(crate) use self::io_interval::{HostMeters, IntervalSummary};
pub(crate) use self::reads::{add_grants, add_reads};
pub(crate) use self::sharing::{EpochMember, SampleSelection};
pub(crate) use self::view::ClusterView;
use crate::config::Config;
use crate::records::{DatastoreKey, DuplicateVm, HostInventory, OrphanRecord, QuotaGrant};

pub(crate) struct Inputs<'a> {
    pub(crate) config: &'a Config,
    pub(crate) hosts: &'a [HostInventory],
    pub(crate) duplicates: Vec<DuplicateVm>,
    pub(crate) drained_datastores: &'a HashSet<DatastoreKey>,
    pub(crate) old_images: &'a [OrphanRecord],
    pub(crate) io: &'a IoHistory,
    pub(crate) grants: &'a HashMap<VmId, QuotaGrant>,
}

/// The cluster as its hosts show it, so far without sharing.
pub(crate) fn cluster_view(inputs: Inputs) -> Result<ClusterView> {
    let mut view = hosts_and_vms(inputs.config, inputs.hosts);
    storage::add(&mut view, &inputs)?;
    holds::add_duplicates(&mut view, inputs.duplicates);
    add_grants(&mut view, inputs.grants);
    for vm in &mut view.snapshot.vms {
        if let Some(goal) = inputs.config.quotas.goal(&vm.name) {
            vm.weight = goal.weight;
            vm.latency_target_ms = goal.latency_target_ms;
        }
    }
    view.snapshot.update_version();
    Ok(view)
}

fn hosts_and_vms(config: &Config, inventories: &[HostInventory]) -> ClusterView {
    let mut snapshot = Snapshot::new(Vec::new(), Vec::new());
    snapshot.policy = config.policy.clone();
    let needs = &mut snapshot.need_codes;
    snapshot.hosts = inventories.iter().map(|host| hosts::host(config, host, needs)).collect();
    let (vms, domains) = vms::all(config, inventories, needs);
    snapshot.vms = vms;
    let (rules, unknown_vms) = rules::for_vms(&config.rules, &snapshot.vms, &domains);
    snapshot.rules = rules;
    ClusterView { unknown_vms, ..ClusterView::new(snapshot, domains) }
}
