//! `kindred init`.

use std::net::SocketAddr;

use anyhow::Result;
use serde_json::json;

use super::console::Console;
use crate::config::DEFAULT_LISTEN;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Where the nodes will reach the manager
    #[arg(long, value_name = "IP:PORT", default_value_t = DEFAULT_LISTEN)]
    listen: SocketAddr,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let config = console.home.config();
    console.home.init(options.listen, |id| {
        console.show(&json!({"id": id, "config": config}), |page| messages::created(page, &config))
    })
}
