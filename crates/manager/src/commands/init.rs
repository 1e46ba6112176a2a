//! `kindred init`.

use std::fs::{self, DirBuilder};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};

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
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(home.dir())
        .with_context(|| format!("cannot create {dir}; --dir names another folder"))?;
    if !home.config().exists() {
        fs::write(home.config(), Config::template(options.listen))
            .with_context(|| format!("cannot write in {dir}"))?;
    }
    State::create(&home.database())?;
    fs::set_permissions(home.database(), fs::Permissions::from_mode(0o600))?;
    // Last, because the key is what marks the folder as a cluster.
    let id = Identity::load_or_create(&home.key())?.id();
    output.show(&json!({"id": id, "config": home.config()}), |page| {
        page.line(format!("Created a cluster. Its settings are in {}.", home.config().display()));
        page.line(
            "Start the manager with `kindred serve`, then add each host with `kindred token`.",
        );
    })
}
