//! The values that Prometheus gets. `render/metrics.rs` names them.

use std::time::Duration;

use jiff::Timestamp;
use model::{Bytes, HostName};

use crate::records::PlanState;

pub(crate) struct Metrics {
    /// Each host, and whether its node is heard from.
    pub(crate) hosts_up: Vec<(HostName, bool)>,
    pub(crate) epoch_length: Duration,
    pub(crate) vms_running_twice: usize,
    pub(crate) is_state_damaged: bool,
    pub(crate) is_webhook_failing: bool,
    /// Each of these three is `None` if the state is so damaged that it cannot be read.
    pub(crate) plans: Option<PlanMetrics>,
    pub(crate) storage: Option<StorageMetrics>,
    pub(crate) damaged_rows: Option<usize>,
}

pub(crate) struct PlanMetrics {
    pub(crate) last_epoch_ended_at: Option<Timestamp>,
    pub(crate) open_plan_state: Option<PlanState>,
    pub(crate) open_plan_saving_per_epoch: Bytes,
    pub(crate) open_plan_saving_per_storm: Bytes,
    pub(crate) last_plan_state: Option<PlanState>,
    pub(crate) last_plan_ended_at: Option<Timestamp>,
}

pub(crate) struct StorageMetrics {
    pub(crate) old_image_bytes: Bytes,
    /// The bytes read and written per second in the latest interval, unless that is stale.
    pub(crate) traffic: Option<[f64; 2]>,
    /// Of the busiest datastores in that interval, by name.
    pub(crate) latency_ms: Vec<(String, f64)>,
}
