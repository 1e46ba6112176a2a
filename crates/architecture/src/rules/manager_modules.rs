//! The manager's layers, as the table under "The manager" gives them.
//!
//! A row may use the modules that it names, and they must stand above it. "All above" names them all.
//! A crate that no row names is free to use. Once a row names it, only such rows may use it.

use std::collections::BTreeSet;
use std::path::Path;

use crate::imports::{self, Target};
use crate::source::{ARCHITECTURE_PAGE, Crate};
use crate::{Finding, Workspace, tables};

const HEADING: &str = "## The manager";
const MODULE_COLUMN: usize = 0;
const USES_COLUMN: usize = 2;

/// Each of these paths may be named by one module only.
const OWNERS: [(&str, &str); 3] =
    [("rusqlite", "db"), ("libp2p", "fleet"), ("protocol::network", "fleet")];

const PURE_MODULES: [&str; 2] = ["assemble", "lifecycle"];

/// What a pure module may not name: files, the network, the environment, threads and async runtimes.
const IMPURE_PATHS: [&str; 17] = [
    "axum",
    "futures",
    "hyper",
    "libc",
    "rustix",
    "std::env",
    "std::fs",
    "std::future",
    "std::io",
    "std::net",
    "std::os",
    "std::process",
    "std::thread",
    "std::time::Instant",
    "tempfile",
    "tokio",
    "ureq",
];

/// Methods that read a clock or a file, whatever their receiver is called.
const IMPURE_METHODS: [&str; 10] = [
    "canonicalize",
    "elapsed",
    "exists",
    "is_dir",
    "is_file",
    "metadata",
    "read_dir",
    "read_link",
    "symlink_metadata",
    "try_exists",
];

struct Layer {
    module: String,
    uses: BTreeSet<String>,
    line: usize,
}

pub fn check(workspace: &Workspace) -> Vec<Finding> {
    let Some(manager) = workspace.crates.iter().find(|krate| krate.name == "manager") else {
        return Vec::new();
    };
    let layers = read_layers(&workspace.architecture_page);
    let mut findings = check_table(manager, &layers);
    findings.extend(check_imports(manager, &layers));
    findings
}

fn read_layers(page: &str) -> Vec<Layer> {
    let mut layers: Vec<Layer> = Vec::new();
    for row in tables::rows(page, HEADING) {
        let mut uses: BTreeSet<_> = row.names(USES_COLUMN).map(top_level_name).collect();
        if row.cell(USES_COLUMN).to_lowercase().contains("all above") {
            uses.extend(layers.iter().map(|layer| layer.module.clone()));
        }
        for name in row.names(MODULE_COLUMN) {
            layers.push(Layer { module: top_level_name(name), uses: uses.clone(), line: row.line });
        }
    }
    layers
}

/// A row may name a part, as in `db::journal`, and a crate with its hyphen.
fn top_level_name(name: &str) -> String {
    name.split("::").next().unwrap_or(name).replace('-', "_")
}

fn check_table(manager: &Crate, layers: &[Layer]) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (position, layer) in layers.iter().enumerate() {
        let name = layer.module.as_str();
        let mut report = |message| {
            findings.push(Finding::new(Path::new(ARCHITECTURE_PAGE), layer.line, message));
        };
        let is_crate_root = ["main", "lib"].contains(&name);
        if !is_crate_root && !manager.modules().any(|(path, _)| *path == [name]) {
            report(format!("the manager has no module {name}. Remove its row"));
        }
        for lower in layers[position..].iter().filter(|lower| layer.uses.contains(&lower.module)) {
            report(format!(
                "{name} uses {}, which is not above it. Keep the rows in the order of the layers",
                lower.module
            ));
        }
    }
    for (path, module) in manager.modules() {
        if let [name] = path.as_slice()
            && !layers.iter().any(|layer| layer.module == *name)
        {
            let message =
                format!("{name} has no row. Add one under \"{HEADING}\" in {ARCHITECTURE_PAGE}");
            findings.push(Finding::new(&module.file, 1, message));
        }
    }
    findings
}

fn check_imports(manager: &Crate, layers: &[Layer]) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut reported = BTreeSet::new();
    for import in manager.trees.iter().flat_map(imports::all) {
        let user = import.from.first().map_or("main", String::as_str);
        let fault = foreign_owner(user, &import.target)
            .or_else(|| impurity(user, &import.target))
            .or_else(|| use_outside_row(user, &import.target, layers));
        if let Some(message) = fault
            && reported.insert((&import.module.file, message.clone()))
        {
            findings.push(Finding::new(&import.module.file, import.line, message));
        }
    }
    findings
}

fn is_under(path: &[String], prefix: &str) -> bool {
    path.iter().take(prefix.split("::").count()).eq(prefix.split("::"))
}

fn foreign_owner(user: &str, target: &Target) -> Option<String> {
    let Target::External(path) = target else { return None };
    let (owned, owner) = OWNERS.iter().find(|(owned, _)| is_under(path, owned))?;
    (user != *owner)
        .then(|| format!("{user} names {owned}, which belongs to {owner}. Go through {owner}"))
}

fn impurity(user: &str, target: &Target) -> Option<String> {
    if !PURE_MODULES.contains(&user) {
        return None;
    }
    let used = match target {
        Target::Async => "async".to_owned(),
        Target::Method(name) if IMPURE_METHODS.contains(&name.as_str()) => format!("{name}()"),
        Target::External(path)
            if path.len() > 1 && path.last().is_some_and(|last| last == "now") =>
        {
            path.join("::")
        }
        Target::External(path) => {
            (*IMPURE_PATHS.iter().find(|impure| is_under(path, impure))?).to_owned()
        }
        _ => return None,
    };
    Some(format!("{user} is pure, and uses {used}. Let its caller do that and pass the result in"))
}

fn use_outside_row(user: &str, target: &Target, layers: &[Layer]) -> Option<String> {
    let used = match target {
        Target::External(path) => {
            let name = path.first()?;
            let is_module = layers.iter().any(|layer| layer.module == *name);
            let is_named = layers.iter().any(|layer| layer.uses.contains(name));
            (is_named && !is_module).then_some(name)?
        }
        other => other.module()?.first()?,
    };
    let row = layers.iter().find(|layer| layer.module == user)?;
    (used != user && !row.uses.contains(used)).then(|| {
        format!(
            "{user} uses {used}, which its row does not name. Move the code, or change {ARCHITECTURE_PAGE}:{}",
            row.line
        )
    })
}
