//! Kindred's own source keeps the rules.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use architecture::{Finding, Workspace, codes, rules};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn holds(rule: fn(&Workspace) -> Vec<Finding>) -> Result<()> {
    let findings = rule(&Workspace::read(&root())?);
    let lines: Vec<_> = findings.iter().map(Finding::to_string).collect();
    ensure!(lines.is_empty(), "see docs/architecture.md:\n{}", lines.join("\n"));
    Ok(())
}

#[test]
fn no_modules_import_each_other_in_a_circle() -> Result<()> {
    holds(rules::circles::check)
}

#[test]
fn a_crate_uses_only_the_groups_above_its_own() -> Result<()> {
    holds(rules::crate_groups::check)
}

#[test]
fn the_managers_modules_use_only_what_their_rows_name() -> Result<()> {
    holds(rules::manager_modules::check)
}

#[test]
fn only_render_builds_sentences_and_nothing_parses_them() -> Result<()> {
    holds(rules::prose::check)
}

#[test]
fn the_page_of_codes_is_up_to_date() -> Result<()> {
    if std::env::var_os("KINDRED_UPDATE_DOCS").is_some_and(|value| value == "1") {
        codes::update_page(&root())?;
    }
    codes::check_page(&root())
}
