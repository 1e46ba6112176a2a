//! `kindred drain`.

use anyhow::Result;
use model::{HostName, HostState};

use super::plan::{self, Source};
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::unknown;

#[derive(clap::Args)]
pub(crate) struct Options {
    host: HostName,
    /// Let the host take VMs again
    #[arg(long, conflicts_with = "snapshot")]
    undo: bool,
    #[command(flatten)]
    source: Source,
}

pub(super) fn run(
    Options { host, undo, source }: Options,
    home: &Home,
    output: Output,
) -> Result<()> {
    if let Some(mut snapshot) = source.saved()? {
        let missing =
            unknown("host", host.as_str(), snapshot.hosts.iter().map(|host| host.name.as_str()));
        snapshot.hosts.iter_mut().find(|known| known.name == host).ok_or(missing)?.state =
            HostState::Maintenance;
        return plan::show_offline(&snapshot, output);
    }
    let proposal = call(home, Call::Drain { host: host.clone(), drained: !undo })?;
    match undo {
        true => eprintln!("{host} takes VMs again."),
        false => eprintln!("{host} takes no VMs until `kindred drain {host} --undo`."),
    }
    plan::show(&proposal, output)
}
