//! `kindred init`.

use std::fs;
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use protocol::identity::Identity;
use serde_json::json;

use crate::config::{Config, DEFAULT_LISTEN};
use crate::home::Home;
use crate::state::State;
use crate::terminal::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where the nodes will reach the manager
    #[arg(long, value_name = "IP:PORT", default_value_t = DEFAULT_LISTEN)]
    listen: SocketAddr,
}

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    let dir = home.dir().display();
    ensure!(!home.key().exists(), "{dir} holds a cluster already; run it with `kindred serve`");
    home.create_with(|| fill(&options, home, output))
}

fn fill(options: &Options, home: &Home, output: Output) -> Result<()> {
    let dir = home.dir().display();
    if !home.config().exists() {
        fs::write(home.config(), Config::template(options.listen))
            .with_context(|| format!("cannot write in {dir}"))?;
    }
    State::create(&home.database())?;

    // Last, because the key is what marks the folder as a cluster.
    let id = Identity::load_or_create(&home.key())?.id();
    home.hand_over()?;
    output.show(&json!({"id": id, "config": home.config()}), |page| {
        page.line(format!("Created a cluster. Its settings are in {}.", home.config().display()));
        page.line(
            "Start the manager with `systemctl start kindred` or `kindred serve`, then add each host with `kindred token`.",
        );
    })
}
