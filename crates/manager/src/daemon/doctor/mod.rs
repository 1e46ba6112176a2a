//! `kindred doctor`: asks every host, and has the answers checked.

mod hosts;
mod vms;

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use anyhow::Result;
use futures::future::join_all;
use model::HostName;
use protocol::network::RequestError;
use protocol::peer::{Command, HostDiagnostics, MAX_EXAMINED_URIS, Response};

use super::hosts::Sighting;
use super::survey::Survey;
use super::{Manager, damage, duplicates, status};
use crate::views::{Check, Finding};

/// A host whose node and libvirt answer.
struct Patient {
    name: HostName,
    /// The other hosts that it was to reach, with their URIs.
    targets: Vec<(HostName, String)>,
    examination: Result<HostDiagnostics, String>,
    clock_ahead_seconds: f64,
}

pub(super) async fn examine(manager: &Manager) -> Result<Vec<Check>> {
    let audit = damage::audit(manager).await;
    let checks = examine_cluster(manager).await;
    let state = damage::check(manager, audit);
    match checks {
        Ok(checks) => Ok(checks.into_iter().chain([state]).collect()),
        // With the file damaged, that may be all that can be said.
        Err(_) if manager.state.file_damage().is_some() => {
            Ok(vec![own_check(manager, Vec::new()), state])
        }
        Err(error) => Err(error),
    }
}

async fn examine_cluster(manager: &Manager) -> Result<Vec<Check>> {
    let sightings = manager.hosts.look_at_all().await;
    duplicates::review(manager, &sightings).await;
    let online: Vec<&Sighting> = sightings.iter().filter(|host| host.problem.is_none()).collect();
    let patients = join_all((0..online.len()).map(|place| visit(manager, &online, place))).await;
    let status = status::of(manager, &sightings)?;
    let Survey { snapshot, unknown_in_rules, duplicates, .. } = Survey::of(manager, &sightings)?;
    Ok(vec![
        own_check(manager, status::configuration_notes(manager, &snapshot, &unknown_in_rules)),
        hosts::nodes(&sightings, &patients),
        hosts::versions(&patients),
        hosts::clocks(&patients),
        hosts::reach(&patients),
        vms::shared_storage(&snapshot, &sightings),
        vms::caches(&sightings, &status),
        vms::channels(&status),
        vms::agents(&status),
        vms::hangs(&sightings),
        vms::duplicates(&duplicates),
    ])
}

/// It tries the hosts of its kind that follow it in a ring, which in a small cluster is all of them.
async fn visit(manager: &Manager, online: &[&Sighting], place: usize) -> Patient {
    let driver = |host: &Sighting| host.inventory.as_ref().map(|inventory| inventory.driver);
    let (host, others) = (online[place], online[place + 1..].iter().chain(&online[..place]));
    let targets: Vec<(HostName, String)> = others
        .filter(|other| driver(other) == driver(host))
        .take(MAX_EXAMINED_URIS)
        .map(|other| (other.name.clone(), manager.config.migration_uri(&other.name)))
        .collect();
    let uris = targets.iter().map(|(_, uri)| uri.clone()).collect();
    let examination = match manager.hosts.ask(&host.name, Command::Examine(uris)).await {
        Ok(Response::Examined(examination)) => Ok(examination),
        answer => Err(answer.err().unwrap_or(RequestError::Unexpected).to_string()),
    };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    let clock_ahead_seconds = examination.as_ref().map_or(0.0, |its| its.clock.as_secs_f64() - now);
    Patient { name: host.name.clone(), targets, examination, clock_ahead_seconds }
}

fn own_check(manager: &Manager, configuration_notes: Vec<String>) -> Check {
    let edit = "Correct kindred.toml, and restart the manager.";
    let mut findings: Vec<_> =
        configuration_notes.into_iter().map(|note| Finding::warning(note, edit)).collect();
    let summary = match manager.dashboard.get() {
        Some(Ok(address)) => {
            findings.extend((!address.ip().is_loopback()).then(|| {
                Finding::warning(
                    format!("The dashboard listens on {address}, where tokens cross the network unencrypted."),
                    "Set dashboard.listen to a loopback address, behind an SSH tunnel or a proxy with TLS.",
                )
            }));
            format!("It runs, with the dashboard at http://{address}/.")
        }
        Some(Err(problem)) => {
            let remedy =
                "Set dashboard.listen in kindred.toml to a free port, and restart the manager.";
            findings.push(Finding::fault(format!("It runs, but {problem}."), remedy));
            String::new()
        }
        None => "It runs, with the dashboard turned off.".to_owned(),
    };
    findings.extend(manager.webhook_fails.load(Relaxed).then(|| {
        let remedy = "The manager's log has the cause. Check webhook.url in kindred.toml.";
        Finding::warning("The last call of the webhook failed.", remedy)
    }));
    Check::new("manager", summary, findings)
}

/// Subjects with the same trouble make one finding.
fn by_cause<K: Ord, S>(pairs: impl Iterator<Item = (K, S)>) -> impl Iterator<Item = (K, Vec<S>)> {
    let mut causes = std::collections::BTreeMap::<K, Vec<S>>::new();
    pairs.for_each(|(cause, subject)| causes.entry(cause).or_default().push(subject));
    causes.into_iter()
}

fn names(subjects: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    model::text::list(subjects, 6)
}
