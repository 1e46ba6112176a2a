//! Each path in the table under "Where to change what" exists, in the crate that its cell named last.

use std::path::Path;

use crate::source::ARCHITECTURE_PAGE;
use crate::{Finding, Workspace, tables};

const HEADING: &str = "## Where to change what";
const PATHS_COLUMN: usize = 1;

pub fn check(workspace: &Workspace) -> Vec<Finding> {
    let mut findings = Vec::new();
    for row in tables::rows(&workspace.architecture_page, HEADING) {
        let mut folder = Path::new("crates").to_owned();
        for name in row.names(PATHS_COLUMN) {
            let source = Path::new("crates").join(name).join("src");
            if workspace.root.join(&source).is_dir() {
                folder = source;
                continue;
            }
            let path = folder.join(name);
            if name.contains(['/', '.']) && !workspace.root.join(&path).exists() {
                let message = format!("{} does not exist", path.display());
                findings.push(Finding::new(Path::new(ARCHITECTURE_PAGE), row.line, message));
            }
        }
    }
    findings
}
