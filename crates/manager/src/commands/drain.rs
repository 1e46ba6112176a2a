//! `kindred drain`.

use anyhow::Result;
use model::text::printable;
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
    let proposal =
        call(home, Call::Drain { name: name.clone(), is_datastore: datastore, drained: !undo })?;
    let (name, flag) = (printable(&name), if datastore { " --datastore" } else { "" });
    match undo {
        true => program::remark(format_args!("{name} is in use again.")),
        false => program::remark(format_args!(
            "Nothing moves to {name} until `kindred drain {name}{flag} --undo`."
        )),
    }
    if matches!(&proposal, Proposal::Offered(open) if open.state == PlanState::Running) {
        program::remark(format_args!(
            "The plan below is approved already. Whatever it leaves to do is planned once it has ended."
        ));
    }
    plan::show(&proposal, output)
}
