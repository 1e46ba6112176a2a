//! What the manager tells Prometheus. A scrape asks no host.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use axum::extract::State;
use program::metrics::Metrics;

use super::{Refusal, Web};
use crate::daemon::Manager;
use crate::daemon::storage::traffic::datastore_name;
use crate::views::{PlanRecord, PlanState};

pub(super) async fn answer(State(web): State<Arc<Web>>) -> Result<Metrics, Refusal> {
    Ok(tokio::task::block_in_place(|| gather(&web.manager))?)
}

fn gather(manager: &Manager) -> Result<Metrics> {
    let metrics = Metrics::new("manager")?;
    let alive: HashSet<_> = manager.hosts.alive().into_iter().map(|(host, _)| host).collect();
    let hosts = manager.hosts.names().into_iter();
    let hosts = hosts.map(|host| (host.as_str().to_owned(), alive.contains(&host).into()));
    metrics.gauges("host_up", "Whether the host's node is heard from.", "host", hosts)?;
    let epoch = manager.config.epoch().as_secs_f64();
    metrics.gauge("epoch_duration_seconds", "An epoch's length, as configured.", epoch)?;
    let duplicates = manager.duplicates.among(&manager.hosts.recall_all()).len();
    let help = "VMs that are active on two hosts, with no migration between them.";
    metrics.gauge("vms_running_twice", help, duplicates as f64)?;
    let stored = add_stored(manager, &metrics);
    let is_damaged = manager.state.file_damage().is_some();
    metrics.gauge("state_file_damaged", "Whether the state needs to be restored.", is_damaged)?;
    // A scrape that failed for the damage would hide it.
    if !is_damaged {
        stored?;
    }
    Ok(metrics)
}

fn add_stored(manager: &Manager, metrics: &Metrics) -> Result<()> {
    let state = &manager.state;
    if let Some(ended_at) = state.last_epoch()?.map(|epoch| epoch.ended_at) {
        let help = "When the last epoch was measured and planned.";
        metrics.gauge("last_epoch_timestamp_seconds", help, ended_at.as_second() as f64)?;
    }

    let (open, last) = (state.open_plan()?, state.last_plan_run()?);
    let is = |plan: &Option<PlanRecord>, state| plan.as_ref().is_some_and(|p| p.state == state);
    metrics.gauge(
        "plan_waiting",
        "Whether a plan waits for approval.",
        is(&open, PlanState::Pending),
    )?;
    metrics.gauge("plan_running", "Whether a plan runs.", is(&open, PlanState::Running))?;
    let storm = open.as_ref().and_then(|open| open.plan.main_storm());
    let saving = storm.map_or(0, |storm| storm.saved_bytes.get()) as f64;
    metrics.gauge("plan_storm_saving_bytes", "What that plan is to save per storm.", saving)?;
    let saving = open.map_or(0, |open| open.plan.saved_bytes_per_epoch.get()) as f64;
    metrics.gauge("plan_saving_bytes", "What that plan is to save per epoch.", saving)?;
    let has_failed = is(&last, PlanState::Failed) || is(&last, PlanState::Incomplete);
    if let Some(ended_at) = last.as_ref().and_then(PlanRecord::ended_at) {
        let help = "When the last plan that ran ended.";
        metrics.gauge("last_plan_timestamp_seconds", help, ended_at.as_second() as f64)?;
    }
    metrics.gauge("last_plan_failed", "Whether a step of it failed or was skipped.", has_failed)?;
    let help = "Whether the last call of the webhook failed.";
    metrics.gauge("webhook_failing", help, manager.webhook_fails.load(Relaxed))?;
    let kept: u64 = state.leftovers()?.iter().map(|image| image.leftover.size_bytes.get()).sum();
    metrics.gauge("old_images_bytes", "Images that wait for `kindred clean`.", kept as f64)?;

    let lately = state.now().checked_sub(2 * manager.config.io_sample())?;
    if let Some((_, served)) = state.traffic(lately)?.pop() {
        let rates =
            [("read", served.read_bytes_per_second), ("write", served.written_bytes_per_second)];
        metrics.gauges(
            "storage_bytes_per_second",
            "What the datastores served.",
            "direction",
            rates,
        )?;
        let latencies =
            served.latency_ms.iter().map(|(key, ms)| (datastore_name(manager, key), ms / 1000.0));
        let help = "Mean latency of the busiest datastores.";
        metrics.gauges("datastore_latency_seconds", help, "datastore", latencies)?;
    }
    let help = "Damaged rows that were found in the state in the last day.";
    metrics.gauge("state_damaged_rows", help, state.damaged_rows()?.len() as f64)
}
