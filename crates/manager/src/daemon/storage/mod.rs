//! The manager's part in datastores: measuring them, putting them into the snapshot, and clearing old images away.

pub(super) mod cleanup;
pub(super) mod history;
pub(super) mod meters;
pub(super) mod report;
pub(super) mod survey;
pub(super) mod traffic;

use model::HostName;
use model::images::{HostDatastore, Location};

/// The same for all hosts that reach the same data, and for no others.
pub(super) fn key(host: &HostName, location: &Location, seen: &[HostDatastore]) -> String {
    match seen
        .iter()
        .find(|datastore| datastore.location == *location)
        .map(|datastore| &datastore.shared_as)
    {
        Some(None) => format!("{location} on {host}"),
        Some(Some(words)) if !words.is_empty() => format!("{location} as {words}"),
        _ => location.to_string(),
    }
}
