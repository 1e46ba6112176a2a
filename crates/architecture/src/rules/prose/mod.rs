//! English is not data. Only a module named `render` builds sentences, and no code compares or parses one.
//!
//! Code that must read another program's message says why, in a comment above the item, statement
//! or match arm that starts with `// Foreign text:`. `// Stored key:` does the same for an identifier
//! that a release has stored, and that only looks like English.

mod english;
mod scan;

use std::collections::BTreeSet;

use crate::{Finding, Workspace};
use scan::Usage;

const IF_BUILT: &str = "is built outside `render`. Pass an enum, and word it there";
const IF_COMPARED: &str =
    "is compared or parsed. Match on an enum, or give a reason after `// Foreign text:`";
const MAX_QUOTED_CHARS: usize = 70;

pub fn check(workspace: &Workspace) -> Vec<Finding> {
    let mut scans = Vec::new();
    for krate in workspace.product_crates() {
        for (path, module) in krate.modules() {
            scans.push((path, module, scan::module(module)));
        }
    }
    let prose_constants: BTreeSet<_> =
        scans.iter().flat_map(|(.., scan)| &scan.prose_constants).collect();

    let mut findings = Vec::new();
    for (path, module, scan) in &scans {
        let may_build = path.iter().any(|name| name == "render");
        for (line, usage) in &scan.usages {
            let message = match usage {
                Usage::Built(text) if !may_build => {
                    format!("{} {IF_BUILT}", quote(text))
                }
                Usage::Compared(text) => format!("{} {IF_COMPARED}", quote(text)),
                Usage::ComparedConstant(name) if prose_constants.contains(name) => {
                    format!("{name} {IF_COMPARED}")
                }
                Usage::SearchedMessage => format!("a message {IF_COMPARED}"),
                _ => continue,
            };
            findings.push(Finding::new(&module.file, *line, message));
        }
    }
    findings
}

fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(MAX_QUOTED_CHARS).collect::<String>())
}
