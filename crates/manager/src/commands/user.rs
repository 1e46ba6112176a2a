//! `kindred user`.

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::tz::TimeZone;
use model::text::shell_word;
use serde_json::json;

use crate::BadInput;
use crate::control::{Call, call};
use crate::home::Home;
use crate::state::State;
use crate::terminal::Output;
use crate::views::Role;

const LONGEST_NAME: usize = 64;

#[derive(clap::Subcommand)]
pub(crate) enum Options {
    /// Make a token for the dashboard and the HTTP API, and print it once
    Add {
        /// It goes into the history of the plans that this user decides
        name: String,
        /// A "viewer" reads. An "approver" may also approve, reject and cancel
        #[arg(long, default_value_t = Role::Viewer)]
        role: Role,
    },
    /// List the users
    List,
    /// End a user's token at once
    Remove { name: String },
}

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    home.require_cluster()?;
    let state = State::open(&home.database())?;
    match options {
        Options::Add { name, role } => add(&state, &name, role, home, output),
        Options::List => {
            let users = state.users()?;
            output.show(&json!({"users": users}), |page| {
                let rows = users.iter().map(|user| {
                    let added =
                        user.added_at.to_zoned(TimeZone::system()).strftime("%F").to_string();
                    [user.name.clone(), user.role.to_string(), added]
                });
                page.table(["USER", "ROLE", "ADDED"], rows);
                page.paragraph(
                    users.is_empty().then_some("There are none. `kindred user add NAME` adds one."),
                );
            })
        }
        Options::Remove { name } => {
            let users = state.users()?;
            let unknown =
                crate::unknown("user", &name, users.iter().map(|user| user.name.as_str()));
            ensure!(state.remove_user(&name)?, unknown);
            output.show(&json!({"name": name}), |page| {
                page.line(format!("The token of {name} no longer works."))
            })
        }
    }
}

fn add(state: &State, name: &str, role: Role, home: &Home, output: Output) -> Result<()> {
    // With no space in it, a name cannot pass for "LOGIN as root" in the history.
    let is_plain = |c: char| c.is_alphanumeric() || ".-_@".contains(c);
    ensure!(
        (1..=LONGEST_NAME).contains(&name.len()) && name.chars().all(is_plain),
        BadInput(format!(
            "a user's name has up to {LONGEST_NAME} bytes of letters, digits and . - _ @"
        ))
    );
    let token = format!("kindred_{}", BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>()));
    ensure!(
        state.add_user(name, role, &token)?,
        BadInput(format!(
            "{name} has a token already; `kindred user remove {}` ends it",
            shell_word(name)
        ))
    );
    let dashboard = call::<Option<String>>(home, Call::Dashboard).ok().flatten();
    program::remark(match &dashboard {
        Some(url) => format!("Sign in with this token at {url}. It is not shown again."),
        None => "This token is not shown again. No dashboard is up now; `kindred doctor` says why."
            .to_owned(),
    });
    let result = json!({"name": name, "role": role, "token": token, "dashboard": dashboard});
    // A user whose token nobody has seen would only take up the name.
    output.show(&result, |page| page.line(&token)).inspect_err(|_| drop(state.remove_user(name)))
}
