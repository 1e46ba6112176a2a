//! `kindred token`.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use protocol::identity::Identity;
use protocol::token::Token;
use serde_json::json;

use crate::config::Config;
use crate::home::Home;
use crate::state::State;
use crate::terminal::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The manager's address as the host reaches it [default: the one it listens on]
    #[arg(long, value_name = "IP:PORT")]
    address: Option<SocketAddr>,
    /// How long the token can be used
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=43_200))]
    minutes: u64,
}

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    let manager = home.identity()?.id();
    let address = options
        .address
        .map_or_else(|| Config::load(&home.config()).map(|config| config.advertised()), Ok)?;
    let token = Token { manager, address, identity: Identity::generate() };
    let lifetime = Duration::from_secs(60 * options.minutes);
    let state = State::open(&home.database())?;
    state.add_token(token.identity.id(), lifetime)?;
    program::remark(format_args!(
        "On one host, within {} min, run `kindred-node join TOKEN`. It will connect to {address}.",
        options.minutes
    ));
    let result = json!({"token": token.to_string(), "address": address, "expires_at": jiff::Timestamp::now() + lifetime});
    let shown = output.show(&result, |page| page.line(&token));
    shown.inspect_err(|_| drop(state.remove_token(token.identity.id())))
}
