//! Each top-level module of the manager uses only what its row in the manager's table names.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::imports::{self, Target};
use crate::source::ARCHITECTURE_PAGE;
use crate::{Finding, Workspace, tables};

const HEADING: &str = "## The manager";
const MODULE_COLUMN: usize = 0;
const USES_COLUMN: usize = 2;

/// A module may use these crates only if its row names them. All other crates are free to use.
const RESTRICTED_CRATES: [&str; 7] =
    ["axum", "clap", "planner", "rusqlite", "tokio", "ureq", "vmm_bridge"];

const NETWORK: [&str; 3] = ["protocol", "network", "Network"];
const NETWORK_OWNER: &str = "fleet";

pub fn check(workspace: &Workspace) -> Vec<Finding> {
    let Some(manager) = workspace.crates.iter().find(|krate| krate.name == "manager") else {
        return Vec::new();
    };
    let mut findings = Vec::new();

    let mut allowed = BTreeMap::new();
    for row in tables::rows(&workspace.architecture_page, HEADING) {
        let uses: BTreeSet<_> = row.names(USES_COLUMN).map(top_level_name).collect();
        for name in row.names(MODULE_COLUMN) {
            allowed.insert(name, uses.clone());
            if name != "main" && !manager.modules().any(|(path, _)| *path == [name]) {
                let message = format!("manager: there is no module {name}");
                findings.push(manager.finding(Path::new(ARCHITECTURE_PAGE), row.line, message));
            }
        }
    }

    for (path, module) in manager.modules() {
        if let [name] = path.as_slice()
            && !allowed.contains_key(name.as_str())
        {
            let message =
                format!("manager: {name} has no row under \"{HEADING}\" in {ARCHITECTURE_PAGE}");
            findings.push(manager.finding(&module.file, 1, message));
        }
    }

    let mut reported = BTreeSet::new();
    for import in manager.trees.iter().flat_map(imports::all) {
        let Some(user) = import.from.first() else { continue };
        let message = match &import.target {
            Target::External(path)
                if path.iter().take(NETWORK.len()).eq(NETWORK) && user != NETWORK_OWNER =>
            {
                format!(
                    "manager: {user} uses {}, which belongs to {NETWORK_OWNER}",
                    NETWORK.join("::")
                )
            }
            target => {
                let Some(used) = restricted_name(target) else { continue };
                if used == user || allowed.get(user.as_str()).is_none_or(|uses| uses.contains(used))
                {
                    continue;
                }
                format!("manager: {user} uses {used}, which its row does not name")
            }
        };
        if reported.insert((&import.module.file, message.clone())) {
            findings.push(manager.finding(&import.module.file, import.line, message));
        }
    }
    findings
}

/// A row may name a part, as in `db::journal`, and a crate with its hyphen.
fn top_level_name(name: &str) -> String {
    name.split("::").next().unwrap_or(name).replace('-', "_")
}

/// The name that a row must hold for its module to use the target.
fn restricted_name(target: &Target) -> Option<&String> {
    match target {
        Target::Module(path) | Target::ItemOf(path) => path.first(),
        Target::External(path) => {
            path.first().filter(|name| RESTRICTED_CRATES.contains(&name.as_str()))
        }
    }
}
