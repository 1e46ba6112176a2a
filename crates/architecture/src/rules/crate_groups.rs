//! A crate uses only crates of the groups above its own, in the table of the parts.

use std::collections::BTreeMap;

use crate::source::ARCHITECTURE_PAGE;
use crate::{Finding, Workspace, tables};

const HEADING: &str = "## The parts";
const GROUP_COLUMN: usize = 0;
const CRATE_COLUMN: usize = 1;

pub fn check(workspace: &Workspace) -> Vec<Finding> {
    let mut ranks = BTreeMap::new();
    let mut rank = 0;
    for row in tables::rows(&workspace.architecture_page, HEADING) {
        // Only the first row of a group names it.
        if !row.cell(GROUP_COLUMN).is_empty() {
            rank += 1;
        }
        ranks.extend(row.names(CRATE_COLUMN).map(|name| (name, rank)));
    }

    let mut findings = Vec::new();
    for krate in &workspace.crates {
        let name = krate.name.as_str();
        let Some(own_rank) = ranks.get(name) else {
            let message =
                format!("{name} has no row. Add one under \"{HEADING}\" in {ARCHITECTURE_PAGE}");
            findings.push(Finding::new(&krate.manifest, 1, message));
            continue;
        };
        for (dependency, &line) in &krate.dependencies {
            // A crate may name itself, to turn on a feature for its tests.
            if dependency != name
                && ranks.get(dependency.as_str()).is_some_and(|rank| rank >= own_rank)
            {
                let message = format!(
                    "{name} uses {dependency}, which is not in a group above it. Move what both need into a crate that is"
                );
                findings.push(Finding::new(&krate.manifest, line, message));
            }
        }
    }
    findings
}
