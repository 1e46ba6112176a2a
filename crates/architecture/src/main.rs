//! `architecture [WORKSPACE [CRATE]]` prints what breaks the rules, in all crates or in one.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use architecture::{Workspace, rules};

fn main() -> Result<ExitCode> {
    let mut arguments = std::env::args().skip(1);
    let root = arguments.next().unwrap_or_else(|| ".".to_owned());
    let workspace = Workspace::read(Path::new(&root))?;
    let mut findings = rules::all(&workspace);
    if let Some(name) = arguments.next() {
        ensure!(workspace.has_crate(&name), "there is no crate {name}");
        findings.retain(|finding| finding.crate_name == name);
    }
    for finding in &findings {
        println!("{finding}");
    }
    Ok(if findings.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
