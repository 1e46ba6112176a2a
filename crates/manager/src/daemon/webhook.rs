//! Tells a URL when a plan waits or has failed. It works from the state, so a restart loses no event.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use ureq::tls::{RootCerts, TlsConfig};
use url::Url;

use super::Manager;
use crate::commands::headline;
use crate::views::{PlanRecord, PlanState, StepState};

const VERSION: u32 = 1;
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);
/// Before each attempt, in seconds.
const PAUSES: [u64; 5] = [0, 1, 5, 30, 120];

pub(super) async fn run(manager: Arc<Manager>) {
    loop {
        sleep(LOOK_INTERVAL).await;
        if let Err(error) = announce_next(&manager).await {
            tracing::warn!("cannot keep track of the webhook's events: {error:#}");
            sleep(PATIENCE).await;
        }
    }
}

async fn announce_next(manager: &Manager) -> Result<()> {
    let Some(record) = manager.state.unannounced_plan()? else { return Ok(()) };
    let is_news = record.state != PlanState::Pending || !manager.config.automatic;
    if let Some(url) = manager.config.webhook.url.as_ref().filter(|_| is_news) {
        for pause in PAUSES {
            sleep(Duration::from_secs(pause)).await;
            if manager.state.plan(record.id)?.is_none_or(|now| now.state != record.state) {
                break;
            }
            let (url, body) = (url.clone(), event(&record));
            let outcome = spawn_blocking(move || post(&url.0, &body)).await?;
            manager.webhook_fails.store(outcome.is_err(), Relaxed);
            match outcome {
                Ok(()) => break,
                Err(error) => tracing::warn!(plan = record.id, "the webhook failed: {error}"),
            }
        }
    }
    manager.state.mark_announced(record.id, record.state)
}

/// A chat renders markup in `text`, so no name that a user chose goes into that.
fn event(record: &PlanRecord) -> String {
    let (id, steps) = (record.id, record.steps.len());
    let made = record.steps.iter().filter(|step| step.state == StepState::Done).count();
    let (event, text) = match record.state {
        PlanState::Pending => (
            "plan_waiting",
            format!("Kindred's plan {id} waits for approval: {}", headline(&record.plan)),
        ),
        state => (
            "plan_failed",
            format!(
                "Kindred's plan {id} has ended as {state}, with {made} of {steps} steps made. `kindred history {id}` says why."
            ),
        ),
    };
    json!({"version": VERSION, "event": event, "text": text, "plan": record}).to_string()
}

/// The URL is often a secret, so it stays out of the error.
fn post(url: &Url, body: &str) -> Result<()> {
    let config = ureq::Agent::config_builder()
        .timeout_global(Some(PATIENCE))
        .max_redirects(0)
        .http_status_as_error(false)
        .user_agent(format!("kindred/{}", program::RELEASE))
        .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build());
    let request = config.build().new_agent().post(url.as_str()).content_type("application/json");
    let status = request.send(body)?.status();
    ensure!(status.is_success(), "it answered {status}");
    Ok(())
}
