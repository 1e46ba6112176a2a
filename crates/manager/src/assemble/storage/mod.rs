//! Adds the disks and datastores that the hosts see, with what has been measured of them.

mod datastores;
mod disks;

use anyhow::Result;

use super::view::ClusterView;
use super::{Inputs, rules};

pub(super) fn add(view: &mut ClusterView, inputs: &Inputs) -> Result<()> {
    let disk_locations = disks::add(view, inputs.hosts, inputs.io);
    datastores::add(view, inputs, &disk_locations)?;
    let (rules, unknown) = rules::for_disks(&inputs.config.disk_rules, &view.snapshot.disks);
    view.snapshot.disk_rules = rules;
    view.unknown_disks = unknown;
    Ok(())
}
