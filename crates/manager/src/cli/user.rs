//! `kindred user`.

use anyhow::Result;
use serde_json::json;

use super::console::Console;
use crate::api::GetDashboardUrl;
use crate::records::Role;
use crate::render::messages;

#[derive(clap::Subcommand)]
pub(super) enum Options {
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

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let home = &console.home;
    match options {
        Options::Add { name, role } => home.add_user(&name, role, |token| {
            let dashboard = console.call(GetDashboardUrl).ok().flatten();
            program::remark(messages::user_token_made(dashboard.as_deref()));
            let result =
                json!({"name": name, "role": role, "token": token, "dashboard": dashboard});
            console.show(&result, |page| page.line(token))
        }),
        Options::List => {
            let users = home.users()?;
            console.show(&json!({"users": users}), |page| messages::users(page, &users))
        }
        Options::Remove { name } => {
            home.remove_user(&name)?;
            console.show(&json!({"name": name}), |page| page.line(messages::user_removed(&name)))
        }
    }
}
