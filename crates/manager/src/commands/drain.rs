//! `kindred drain`.

use anyhow::Result;
use model::text::{printable, shell_word};
use model::{HostState, Snapshot};

use super::plan::{self, Source};
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::views::{PlanState, Proposal};
use crate::{BadInput, unknown};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A host or a datastore
    name: String,
    /// Mean the datastore, where a host has the same name
    #[arg(long)]
    datastore: bool,
    /// Let it take VMs or disks again
    #[arg(long, conflicts_with = "snapshot")]
    undo: bool,
    #[command(flatten)]
    source: Source,
}

/// By its position in the snapshot.
#[derive(Clone, Copy)]
pub(crate) enum Drained {
    Host(usize),
    Datastore(usize),
}

impl Drained {
    pub(crate) fn find(
        snapshot: &Snapshot,
        name: &str,
        is_datastore: bool,
    ) -> Result<Self, BadInput> {
        let hosts =
            || snapshot.hosts.iter().filter(|_| !is_datastore).map(|host| host.name.as_str());
        let datastores = || snapshot.datastores.iter().map(|datastore| datastore.name.as_str());
        let kind = match (is_datastore, snapshot.datastores.is_empty()) {
            (true, _) => "datastore",
            (false, true) => "host",
            (false, false) => "host or datastore",
        };
        (hosts().position(|known| known == name).map(Self::Host))
            .or(datastores().position(|known| known == name).map(Self::Datastore))
            .ok_or_else(|| unknown(kind, name, hosts().chain(datastores())))
    }
}

/// The number of the open plan, if that has been approved.
pub(super) fn approved(proposal: &Proposal) -> Option<i64> {
    match proposal {
        Proposal::Offered(open) if open.state == PlanState::Running => Some(open.id),
        _ => None,
    }
}

pub(super) fn remark_on_approved_plan(proposal: &Proposal) {
    let state = match proposal {
        Proposal::Offered(open) if open.cancelled_by.is_some() => {
            "is cancelled, and has yet to end"
        }
        _ => "is approved",
    };
    program::remark(format_args!(
        "The plan below {state}. Anything further is planned once it has ended."
    ));
}

pub(super) fn run(
    Options { name, datastore, undo, source }: Options,
    home: &Home,
    output: Output,
) -> Result<()> {
    if let Some(mut snapshot) = source.saved()? {
        match Drained::find(&snapshot, &name, datastore)? {
            Drained::Host(host) => snapshot.hosts[host].state = HostState::Maintenance,
            Drained::Datastore(store) => snapshot.datastores[store].state = HostState::Maintenance,
        }
        return plan::show_offline(&snapshot, output);
    }
    // Before the first epoch there may be no proposal at all.
    let approved_before = call(home, Call::Proposal).ok().as_ref().and_then(approved);
    let proposal =
        call(home, Call::Drain { name: name.clone(), is_datastore: datastore, drained: !undo })?;
    let word = shell_word(&name);
    let (name, flag) = (printable(&name), if datastore { " --datastore" } else { "" });
    match undo {
        true => program::remark(format_args!("{name} is in use again.")),
        false => program::remark(format_args!(
            "No further move to {name} starts until `kindred drain {word}{flag} --undo`."
        )),
    }
    match (approved_before, approved(&proposal)) {
        (_, Some(_)) => remark_on_approved_plan(&proposal),
        (Some(id), None) => program::remark(format_args!(
            "Plan {id} was approved, and has ended. What it had left to do needs approval again."
        )),
        (None, None) => {}
    }
    plan::show(&proposal, output)
}
