//! Posts to a URL when a plan waits or has failed.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use ureq::tls::{RootCerts, TlsConfig};
use url::Url;

use crate::api::{EventKind, Plan, WebhookEvent};
use crate::config::Config;
use crate::records::PlanState;
use crate::render;
use crate::service::Announcements;

const VERSION: u32 = 1;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(10);
/// The delay before each attempt.
const DELAYS_SECONDS: [u64; 5] = [0, 1, 5, 30, 120];

pub(crate) struct Webhook {
    url: Option<Url>,
    /// In automatic mode, nobody needs to hear that a plan waits.
    announces_waiting_plans: bool,
}

impl Webhook {
    pub(crate) fn new(config: &Config) -> Self {
        let url = config.webhook.url.as_ref().map(|url| url.0.clone());
        Self { url, announces_waiting_plans: !config.automatic }
    }

    /// This runs without a URL too, so that one that is set later gets no old events.
    pub(crate) async fn run(self, announcements: Arc<Announcements>) {
        loop {
            sleep(POLL_INTERVAL).await;
            if let Err(error) = self.announce_next(&announcements).await {
                tracing::warn!("cannot keep track of the webhook's events: {error:#}");
                sleep(TIMEOUT).await;
            }
        }
    }

    async fn announce_next(&self, announcements: &Announcements) -> Result<()> {
        let Some(plan) = announcements.next()? else { return Ok(()) };
        let event = event(plan);
        let is_wanted = event.event != EventKind::PlanWaiting || self.announces_waiting_plans;
        if is_wanted && let Some(url) = &self.url {
            deliver(url, &event, announcements).await?;
        }
        announcements.mark_announced(&event.plan)
    }
}

fn event(plan: Plan) -> WebhookEvent {
    let is_waiting = plan.state == PlanState::Pending;
    let kind = if is_waiting { EventKind::PlanWaiting } else { EventKind::PlanFailed };
    WebhookEvent {
        version: VERSION,
        event: kind,
        text: render::plan::event_text(kind, &plan),
        plan,
    }
}

/// Gives up after the last attempt, or when the event is no longer true.
async fn deliver(url: &Url, event: &WebhookEvent, announcements: &Announcements) -> Result<()> {
    for delay in DELAYS_SECONDS {
        sleep(Duration::from_secs(delay)).await;
        if !announcements.is_current(&event.plan)? {
            break;
        }
        let url = url.clone();
        let body = serde_json::to_string(event)?;
        let outcome = spawn_blocking(move || post(&url, &body)).await?;
        announcements.set_failing(outcome.is_err());
        match outcome {
            Ok(()) => break,
            Err(error) => tracing::warn!(plan = event.plan.id, "the webhook failed: {error}"),
        }
    }
    Ok(())
}

/// The URL is often a secret, so it stays out of the error.
fn post(url: &Url, body: &str) -> Result<()> {
    let config = ureq::Agent::config_builder()
        .timeout_global(Some(TIMEOUT))
        .max_redirects(0)
        .http_status_as_error(false)
        .user_agent(format!("kindred/{}", program::RELEASE))
        .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build());
    let request = config.build().new_agent().post(url.as_str()).content_type("application/json");
    let status = request.send(body)?.status();
    ensure!(status.is_success(), "it answered {status}");
    Ok(())
}
