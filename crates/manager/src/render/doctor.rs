//! What `kindred doctor` prints.

use console::style;
use model::text::{count, printable};

use super::page::Page;
use crate::api::{Check, DoctorReport, Severity};

/// The most findings that are shown of each check. `--json` has all.
const MAX_SHOWN: usize = 10;

pub(crate) fn report(page: &mut Page, report: &DoctorReport) {
    for each in &report.checks {
        check(page, each);
    }
    let faults = count(report.faults, "fault");
    page.paragraph([format!("{faults}, {}.", count(report.warnings, "warning"))]);
}

fn check(page: &mut Page, Check { name, summary, findings }: &Check) {
    if findings.is_empty() {
        page.styled_line(format!("{:<9}{name:<11}{}", style("ok").green(), printable(summary)));
    }
    for finding in findings.iter().take(MAX_SHOWN) {
        let word = match finding.severity {
            Severity::Fault => style("FAULT").red(),
            Severity::Warning => style("warning").yellow(),
        };
        page.styled_line(format!("{word:<9}{name:<11}{}", printable(&finding.problem)));
        page.line(format!("{:<20}→ {}", "", finding.remedy));
    }
    if let Some(more @ 1..) = findings.len().checked_sub(MAX_SHOWN) {
        page.line(format!("{:<20}And {more} more, which --json lists.", ""));
    }
}
