//! `kindred revoke`.

use anyhow::Result;
use model::HostName;
use serde_json::json;

use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    host: HostName,
}

pub(super) fn run(Options { host }: Options, home: &Home, output: Output) -> Result<()> {
    call::<()>(home, Call::Revoke(host.clone()))?;
    output.show(&json!({"revoked": host}), |page| {
        page.line(format!("{host} is out of the cluster, and needs a new token to come back. Its VMs run on."));
        page.line("Its key to a kindred-store, and its libvirt's access to other hosts, are yours to remove.");
    })
}
