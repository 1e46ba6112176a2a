//! English is not data. Only a module named `render` builds sentences, and no code compares or parses one.
//!
//! Code that must read another program's message says why, in a comment above the item, statement
//! or match arm that starts with `// Foreign text:`.

mod english;
mod scan;

use std::collections::BTreeSet;

use crate::{Finding, Workspace};
use scan::Usage;

/// These crates pass needs, obstacles, reasons and refusals to each other.
const TYPED_CRATES: [&str; 6] =
    ["dom0-node", "manager", "model", "planner", "protocol", "vmm-bridge"];

const MAX_QUOTED_CHARS: usize = 70;

pub fn check(workspace: &Workspace) -> Vec<Finding> {
    let mut scans = Vec::new();
    for krate in workspace.product_crates() {
        for (path, module) in krate.modules() {
            scans.push((krate, path, module, scan::module(module)));
        }
    }
    let prose_constants: BTreeSet<_> =
        scans.iter().flat_map(|(.., scan)| &scan.prose_constants).collect();

    let mut findings = Vec::new();
    for (krate, path, module, scan) in &scans {
        let may_build = !TYPED_CRATES.contains(&krate.name.as_str())
            || path.iter().any(|name| name == "render");
        for (line, usage) in &scan.usages {
            let message = match usage {
                Usage::Built(text) if !may_build => {
                    format!("prose outside render: {}", quote(text))
                }
                Usage::Compared(text) => format!("prose compared or parsed: {}", quote(text)),
                Usage::ComparedConstant(name) if prose_constants.contains(name) => {
                    format!("prose compared or parsed: {name}")
                }
                _ => continue,
            };
            findings.push(krate.finding(&module.file, *line, message));
        }
    }
    findings
}

fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(MAX_QUOTED_CHARS).collect::<String>())
}
