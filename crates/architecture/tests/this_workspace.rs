//! Kindred's own source keeps the rules. `KINDRED_CHECKOUT` names another checkout to check.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::mpsc::{self, Sender};
use std::{env, thread};

use anyhow::{Context, Result, anyhow, ensure};
use architecture::{Finding, Workspace, codes, rules};

fn root() -> Result<PathBuf> {
    if let Some(checkout) = env::var_os("KINDRED_CHECKOUT") {
        return Ok(checkout.into());
    }
    let here = env::current_dir()?;
    let root = here.ancestors().find(|folder| folder.join("Cargo.lock").exists());
    Ok(root.context("run this inside a checkout, or set KINDRED_CHECKOUT")?.to_owned())
}

type Check = Box<dyn FnOnce(&Result<Workspace>) + Send>;

/// Parsing takes most of the time, and a syntax tree cannot leave its thread. So one thread parses and runs all checks.
static CHECKER: LazyLock<Sender<Check>> = LazyLock::new(|| {
    let (sender, checks) = mpsc::channel::<Check>();
    thread::spawn(move || {
        let workspace = root().and_then(|root| Workspace::read(&root));
        for check in checks {
            check(&workspace);
        }
    });
    sender
});

fn with_workspace(check: impl FnOnce(&Workspace) -> Result<()> + Send + 'static) -> Result<()> {
    let (sender, result) = mpsc::channel();
    let check: Check = Box::new(move |workspace| {
        let workspace = workspace.as_ref().map_err(|error| anyhow!("{error:#}"));
        sender.send(workspace.and_then(check)).ok();
    });
    ensure!(CHECKER.send(check).is_ok(), "another check has panicked");
    result.recv()?
}

fn holds(rule: fn(&Workspace) -> Vec<Finding>) -> Result<()> {
    with_workspace(move |workspace| {
        let lines: Vec<_> = rule(workspace).iter().map(Finding::to_string).collect();
        ensure!(lines.is_empty(), "docs/contributing.md explains the rule\n{}", lines.join("\n"));
        Ok(())
    })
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
fn the_managers_modules_keep_to_their_layers() -> Result<()> {
    holds(rules::manager_modules::check)
}

#[test]
fn only_render_builds_sentences_and_nothing_parses_them() -> Result<()> {
    holds(rules::prose::check)
}

#[test]
fn the_table_of_where_to_change_what_leads_to_files() -> Result<()> {
    holds(rules::signposts::check)
}

#[test]
fn every_code_is_explained() -> Result<()> {
    holds(codes::check_doc_comments)
}

#[test]
fn the_page_of_codes_is_up_to_date() -> Result<()> {
    if env::var_os("KINDRED_UPDATE_DOCS").is_some_and(|value| value == "1") {
        with_workspace(codes::update_page)?;
    }
    with_workspace(codes::check_page)
}
