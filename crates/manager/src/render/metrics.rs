//! The names and help of the manager's Prometheus metrics. Each starts with `kindred_manager_`.

use anyhow::Result;
use program::metrics::Metrics;

use crate::api::{self, PlanMetrics, StorageMetrics};
use crate::records::PlanState;

pub(crate) fn metrics(values: &api::Metrics) -> Result<Metrics> {
    let metrics = Metrics::new("manager")?;
    let hosts = values.hosts_up.iter().map(|(host, is_up)| (host.as_str(), f64::from(*is_up)));
    metrics.gauges("host_up", "Whether the host's node is heard from.", "host", hosts)?;
    let help = "An epoch's length, as configured.";
    metrics.gauge("epoch_duration_seconds", help, values.epoch_length.as_secs_f64())?;
    let help = "VMs that are active on two hosts, with no migration between them.";
    metrics.gauge("vms_running_twice", help, values.vms_running_twice as f64)?;
    let help = "Whether the state needs to be restored.";
    metrics.gauge("state_file_damaged", help, values.is_state_damaged)?;
    let help = "Whether the last call of the webhook failed.";
    metrics.gauge("webhook_failing", help, values.is_webhook_failing)?;
    if let Some(plans) = &values.plans {
        add_plans(&metrics, plans)?;
    }
    if let Some(storage) = &values.storage {
        add_storage(&metrics, storage)?;
    }
    if let Some(rows) = values.damaged_rows {
        let help = "Damaged rows that were found in the state in the last day.";
        metrics.gauge("state_damaged_rows", help, rows as f64)?;
    }
    Ok(metrics)
}

fn add_plans(metrics: &Metrics, stored: &PlanMetrics) -> Result<()> {
    if let Some(ended_at) = stored.last_epoch_ended_at {
        let help = "When the last epoch was measured and planned.";
        metrics.gauge("last_epoch_timestamp_seconds", help, ended_at.as_second() as f64)?;
    }
    let is_open = |state| stored.open_plan_state == Some(state);
    metrics.gauge(
        "plan_waiting",
        "Whether a plan waits for approval.",
        is_open(PlanState::Pending),
    )?;
    metrics.gauge("plan_running", "Whether a plan runs.", is_open(PlanState::Running))?;
    let help = "What that plan is to save per storm.";
    metrics.gauge(
        "plan_storm_saving_bytes",
        help,
        stored.open_plan_saving_per_storm.get() as f64,
    )?;
    let help = "What that plan is to save per epoch.";
    metrics.gauge("plan_saving_bytes", help, stored.open_plan_saving_per_epoch.get() as f64)?;
    if let Some(ended_at) = stored.last_plan_ended_at {
        let help = "When the last plan that ran ended.";
        metrics.gauge("last_plan_timestamp_seconds", help, ended_at.as_second() as f64)?;
    }
    let has_failed =
        matches!(stored.last_plan_state, Some(PlanState::Failed | PlanState::Incomplete));
    metrics.gauge("last_plan_failed", "Whether a step of it failed or was skipped.", has_failed)
}

fn add_storage(metrics: &Metrics, stored: &StorageMetrics) -> Result<()> {
    let help = "Images that wait for `kindred clean`.";
    metrics.gauge("old_images_bytes", help, stored.old_image_bytes.get() as f64)?;
    if let Some([read, written]) = stored.traffic {
        let help = "What the datastores served.";
        let rates = [("read", read), ("write", written)];
        metrics.gauges("storage_bytes_per_second", help, "direction", rates)?;
        let help = "Mean latency of the busiest datastores.";
        let latencies = stored.latency_ms.iter().map(|(name, ms)| (name, ms / 1000.0));
        metrics.gauges("datastore_latency_seconds", help, "datastore", latencies)?;
    }
    Ok(())
}
