//! What the operator wants from the planner.

use serde::{Deserialize, Serialize};

use crate::document::{DocumentError, whole, within};
use crate::{CacheLevels, LoadModel};

const STORM_HORIZON_DAYS: f64 = 7.0;
const STORM_GAP_EPOCHS: u32 = 4;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub struct Policy {
    /// SMIO's a: the epoch's length over the time in which a move must pay for itself.
    pub migration_weight: f64,
    /// SMIO's th_sim: groups of VMs that are no more similar than this are not merged.
    pub similarity_threshold: f64,
    pub vcpus_per_cpu: f64,
    pub cpu_limit_percent: f64,
    pub network_limit_percent: f64,
    pub balance: bool,
    /// Keep room for the running VMs of any one host on the others.
    pub n_plus_one: bool,
    pub algorithm: Algorithm,
    pub bandwidth_limit_percent: f64,
    pub space_limit_percent: f64,
    /// BASIL's: the standard deviation of the datastores' normalised loads over their mean.
    pub imbalance_threshold: f64,
    /// Give the busy VMs quotas of cache and disk time, where that lowers their latency.
    pub quotas: bool,
    pub cache_levels: CacheLevels,
    /// A move for storms must pay for itself within this time. With 0, none are remembered.
    #[serde(skip_serializing_if = "is_default_horizon")]
    pub storm_horizon_days: f64,
    /// So many quiet epochs end a storm.
    #[serde(deserialize_with = "whole", skip_serializing_if = "is_default_gap")]
    pub storm_gap_epochs: u32,
    pub load_model: LoadModel,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_moves: Option<u32>,
}

crate::tables!(Policy);

// Release 0.1.0 refuses keys that it does not know, so these two are written only where they were set.
fn is_default_horizon(days: &f64) -> bool {
    *days == STORM_HORIZON_DAYS
}

fn is_default_gap(epochs: &u32) -> bool {
    *epochs == STORM_GAP_EPOCHS
}

crate::keywords! {
    pub enum Algorithm as "algorithm" {
        /// A local search on the net benefit.
        Search = "search",
        /// The greedy pass of the SMIO thesis.
        Smio = "smio",
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            migration_weight: 0.05,
            similarity_threshold: 0.2,
            vcpus_per_cpu: 4.0,
            cpu_limit_percent: 80.0,
            network_limit_percent: 80.0,
            balance: false,
            n_plus_one: false,
            algorithm: Algorithm::Search,
            bandwidth_limit_percent: 80.0,
            space_limit_percent: 90.0,
            imbalance_threshold: 0.1,
            quotas: false,
            cache_levels: CacheLevels::Lru,
            storm_horizon_days: STORM_HORIZON_DAYS,
            storm_gap_epochs: STORM_GAP_EPOCHS,
            load_model: LoadModel::default(),
            max_moves: None,
        }
    }
}

impl Policy {
    /// Whether a key is written that release 0.1.0 does not know.
    pub(super) fn has_storm_settings(&self) -> bool {
        !is_default_horizon(&self.storm_horizon_days) || !is_default_gap(&self.storm_gap_epochs)
    }

    pub fn validate(&self) -> Result<(), DocumentError> {
        within("policy.migration_weight", self.migration_weight, 0.0, 1e6)?;
        within("policy.similarity_threshold", self.similarity_threshold, 0.0, 1.0)?;
        within("policy.vcpus_per_cpu", self.vcpus_per_cpu, 0.01, 10_000.0)?;
        within("policy.cpu_limit_percent", self.cpu_limit_percent, 0.0, 100.0)?;
        within("policy.network_limit_percent", self.network_limit_percent, 0.0, 100.0)?;
        within("policy.bandwidth_limit_percent", self.bandwidth_limit_percent, 0.0, 100.0)?;
        within("policy.imbalance_threshold", self.imbalance_threshold, 0.0, 1000.0)?;
        within("policy.storm_horizon_days", self.storm_horizon_days, 0.0, 365.0)?;
        within("policy.storm_gap_epochs", self.storm_gap_epochs.into(), 1.0, 40.0)?;
        let LoadModel { k1, k2, k3, k4, k5 } = self.load_model;
        for (key, value) in [("k1", k1), ("k2", k2), ("k4", k4)] {
            within(format_args!("policy.load_model.{key}"), value, 0.0, 1e6)?;
        }
        // Below -1 it says that writes cost more than reads. In between, some mix would cost nothing.
        let (min, max) = if k3 < 0.0 { (-1e6, -1.001) } else { (0.0, 1e6) };
        within("policy.load_model.k3", k3, min, max)?;
        within("policy.load_model.k5", k5 * k3.signum(), 1e-9, 1e30)?;
        within("policy.space_limit_percent", self.space_limit_percent, 0.0, 100.0)
    }
}
