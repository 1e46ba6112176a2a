//! `kindred drain`.

use anyhow::Result;
use model::{HostState, Snapshot};

use super::console::Console;
use super::offline::{self, SnapshotOption};
use crate::api::{Drain, DrainTarget, GetProposal};
use crate::render::{self, messages};

#[derive(clap::Args)]
pub(super) struct Options {
    /// A host or a datastore
    name: String,
    /// Mean the datastore, where a host has the same name
    #[arg(long)]
    datastore: bool,
    /// Let it take VMs or disks again
    #[arg(long, conflicts_with = "snapshot")]
    undo: bool,
    #[command(flatten)]
    saved: SnapshotOption,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let call =
        Drain { name: options.name, is_datastore: options.datastore, drained: !options.undo };
    if let Some(mut snapshot) = options.saved.read()? {
        let target = call.target(&snapshot)?;
        put_into_maintenance(&mut snapshot, target);
        return offline::show_plan(&snapshot, console);
    }
    // Before the first epoch there may be no proposal at all.
    let before = console.call(GetProposal).ok();
    let approved_before = before.and_then(|proposal| Some(proposal.approved()?.id));
    let proposal = console.call(call.clone())?;
    program::remark(messages::drained(&call));
    match (proposal.approved(), approved_before) {
        (Some(plan), _) => program::remark(messages::plan_still_open(plan)),
        (None, Some(id)) => program::remark(messages::plan_preempted(id)),
        (None, None) => {}
    }
    console.show(&proposal, |page| render::plan::proposal(page, &proposal))
}

fn put_into_maintenance(snapshot: &mut Snapshot, target: DrainTarget) {
    let state = match target {
        DrainTarget::Host(name) => {
            snapshot.hosts.iter_mut().find(|host| host.name == name).map(|host| &mut host.state)
        }
        DrainTarget::Datastore(name) => {
            snapshot.datastores.iter_mut().find(|it| it.name == name).map(|it| &mut it.state)
        }
    };
    if let Some(state) = state {
        *state = HostState::Maintenance;
    }
}
