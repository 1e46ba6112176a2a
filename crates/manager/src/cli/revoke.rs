//! `kindred revoke`.

use anyhow::Result;
use model::HostName;
use serde_json::json;

use super::console::Console;
use crate::api::Revoke;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    host: HostName,
}

pub(super) fn run(Options { host }: Options, console: &Console) -> Result<()> {
    console.call(Revoke(host.clone()))?;
    console.show(&json!({"revoked": host}), |page| messages::revoked(page, &host))
}
