//! `kindred doctor`.

use anyhow::{Result, ensure};
use console::style;
use model::text::{count, printable};
use serde_json::json;

use crate::config::Config;
use crate::control::{Call, call};
use crate::daemon::file_finding;
use crate::home::Home;
use crate::state::{FileDamage, State};
use crate::terminal::{Output, Page};
use crate::views::{Check, Finding, Severity};

/// For each check. `--json` has all.
const MAX_SHOWN: usize = 10;

pub(super) fn run(home: &Home, output: Output) -> Result<()> {
    let checks = examine(home);
    let of = |severity: Severity| {
        checks.iter().flat_map(|check| &check.findings).filter(|f| f.severity == severity).count()
    };
    let (faults, warnings) = (of(Severity::Fault), of(Severity::Warning));
    output.show(&json!({"checks": checks, "faults": faults, "warnings": warnings}), |page| {
        checks.iter().for_each(|check| describe(page, check));
        page.paragraph([format!("{}, {}.", count(faults, "fault"), count(warnings, "warning"))]);
    })?;
    ensure!(faults == 0, "the installation needs mending");
    Ok(())
}

fn examine(home: &Home) -> Vec<Check> {
    let finding =
        |error: anyhow::Error, remedy: &str| Finding::fault(format!("{error:#}."), remedy);
    let stuck = |findings: Vec<Finding>| vec![Check::new("manager", String::new(), findings)];
    if let Err(error) = home.require_cluster() {
        return stuck(vec![finding(error, "Run this on the manager's machine, as root.")]);
    }
    let unreadable = Config::load(&home.config())
        .err()
        .map(|error| finding(error, "Correct it, or the manager will not start."));
    let mut checks = call(home, Call::Doctor).unwrap_or_else(|error| {
        // Starting the manager again would not help.
        if let Err(Ok(damage)) =
            State::check(&home.database()).map_err(|error| error.downcast::<FileDamage>())
        {
            return stuck(vec![file_finding(&damage)]);
        }
        stuck(vec![finding(
            error,
            "Run `systemctl restart kindred`. If it stops again, `journalctl -u kindred` says why.",
        )])
    });
    checks.iter_mut().take(1).for_each(|own| own.findings.extend(unreadable.clone()));
    checks
}

fn describe(page: &mut Page, check: &Check) {
    if check.findings.is_empty() {
        page.styled(format!(
            "{:<9}{:<11}{}",
            style("ok").green(),
            check.name,
            printable(&check.summary)
        ));
    }
    for Finding { severity, problem, remedy } in check.findings.iter().take(MAX_SHOWN) {
        let word = match severity {
            Severity::Fault => style("FAULT").red(),
            Severity::Warning => style("warning").yellow(),
        };
        page.styled(format!("{word:<9}{:<11}{}", check.name, printable(problem)));
        page.line(format!("{:<20}→ {remedy}", ""));
    }
    if let Some(more @ 1..) = check.findings.len().checked_sub(MAX_SHOWN) {
        page.line(format!("{:<20}And {more} more, which --json lists.", ""));
    }
}
