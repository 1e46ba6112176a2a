//! `kindred token`.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use serde_json::json;

use super::console::Console;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The manager's address as the host reaches it [default: the one it listens on]
    #[arg(long, value_name = "IP:PORT")]
    address: Option<SocketAddr>,
    /// How long the token can be used
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=43_200))]
    minutes: u64,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let lifetime = Duration::from_mins(options.minutes);
    console.home.add_join_token(options.address, lifetime, |token| {
        program::remark(messages::join_token_made(options.minutes, token.address));
        let expires_at = Timestamp::now() + lifetime;
        let result =
            json!({"token": token.to_string(), "address": token.address, "expires_at": expires_at});
        console.show(&result, |page| page.line(token))
    })
}
