//! The checks of `kindred doctor`. They are pure: `service/doctor.rs` asks the hosts, and passes on their answers.

mod hosts;
mod vms;

use std::net::SocketAddr;

use model::HostName;
use protocol::peer::{HostDiagnostics, RequestError};

use crate::api::Check;
use crate::assemble::ClusterView;
use crate::reasons::{CheckSummary, Problem, StatusNote};
use crate::records::{EpochRecord, HostInventory};

/// A host whose node and libvirt answer, with what it said when it was asked for its diagnostics.
pub(crate) struct DiagnosedHost {
    pub(crate) name: HostName,
    /// The other hosts that it was to reach, each with its migration URI.
    pub(crate) targets: Vec<(HostName, String)>,
    pub(crate) diagnostics: Result<HostDiagnostics, RequestError>,
    pub(crate) clock_ahead_seconds: f64,
}

#[derive(Clone)]
pub(crate) enum DashboardState {
    Off,
    Up(SocketAddr),
    Down { address: SocketAddr, os_error: String },
}

pub(crate) fn check_manager(
    config_notes: Vec<StatusNote>,
    dashboard: DashboardState,
    is_webhook_failing: bool,
) -> Check {
    let mut problems: Vec<_> = config_notes.into_iter().map(Problem::ConfigNamesUnknown).collect();
    let mut listens_on = None;
    match dashboard {
        DashboardState::Off => {}
        DashboardState::Up(address) if address.ip().is_loopback() => listens_on = Some(address),
        DashboardState::Up(address) => problems.push(Problem::DashboardUnencrypted(address)),
        DashboardState::Down { address, os_error } => {
            problems.push(Problem::DashboardDown { address, os_error });
        }
    }
    if is_webhook_failing {
        problems.push(Problem::WebhookFailing);
    }
    Check::new(CheckSummary::Manager { dashboard: listens_on }, problems)
}

/// In the order in which they are shown. The view must have been made from these inventories.
pub(crate) fn check_cluster(
    inventories: &[HostInventory],
    diagnosed: &[DiagnosedHost],
    view: &ClusterView,
    last_epoch: Option<&EpochRecord>,
) -> Vec<Check> {
    vec![
        hosts::nodes(inventories, diagnosed),
        hosts::versions(diagnosed),
        hosts::clocks(diagnosed),
        hosts::migration_uris(diagnosed),
        vms::shared_storage(view, inventories),
        vms::caches(view, inventories, diagnosed),
        vms::channels(view, inventories),
        vms::agents(view, inventories, last_epoch),
        vms::hangs(inventories),
        vms::duplicates(view),
    ]
}

/// Subjects with the same trouble make one finding. The causes keep the order in which they first came.
fn by_cause<C: PartialEq, S: Clone>(
    troubles: impl Iterator<Item = (C, impl std::ops::Deref<Target = S>)>,
) -> impl Iterator<Item = (C, Vec<S>)> {
    let mut causes: Vec<(C, Vec<S>)> = Vec::new();
    for (cause, subject) in troubles {
        match causes.iter_mut().find(|(known, _)| *known == cause) {
            Some((_, subjects)) => subjects.push(S::clone(&subject)),
            None => causes.push((cause, vec![S::clone(&subject)])),
        }
    }
    causes.into_iter()
}

/// The problem that these subjects have, or `None` if there are none.
fn if_any<S>(subjects: Vec<S>, problem: impl FnOnce(Vec<S>) -> Problem) -> Option<Problem> {
    (!subjects.is_empty()).then(|| problem(subjects))
}
