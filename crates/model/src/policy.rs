//! What the operator wants from the planner.

use serde::{Deserialize, Serialize};

use crate::document::DocumentError;
use crate::validate::within;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub struct Policy {
    /// SMIO's a: the epoch's length over the time in which a move must pay for itself.
    pub migration_weight: f64,
    /// SMIO's th_sim.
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_moves: Option<u32>,
}

crate::tables!(Policy);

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
            max_moves: None,
        }
    }
}

impl Policy {
    pub fn validate(&self) -> Result<(), DocumentError> {
        within("policy.migration_weight", self.migration_weight, 0.0, 1e6)?;
        within("policy.similarity_threshold", self.similarity_threshold, 0.0, 1.0)?;
        within("policy.vcpus_per_cpu", self.vcpus_per_cpu, 0.01, 10_000.0)?;
        within("policy.cpu_limit_percent", self.cpu_limit_percent, 0.0, 100.0)?;
        within("policy.network_limit_percent", self.network_limit_percent, 0.0, 100.0)?;
        within("policy.bandwidth_limit_percent", self.bandwidth_limit_percent, 0.0, 100.0)?;
        within("policy.space_limit_percent", self.space_limit_percent, 0.0, 100.0)
    }
}
