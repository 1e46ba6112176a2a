//! `kindred doctor`.

use anyhow::{Result, ensure};

use super::console::Console;
use crate::api::{Check, DoctorReport, RunDoctor};
use crate::config::Config;
use crate::reasons::{CheckSummary, CommandError, Problem};
use crate::render;

pub(super) fn run(console: &Console) -> Result<()> {
    let report = DoctorReport::new(checks(console));
    console.show(&report, |page| render::doctor::report(page, &report))?;
    ensure!(report.faults == 0, CommandError::DoctorFoundFaults);
    Ok(())
}

/// The manager makes the checks. This adds what can be said of it from outside.
fn checks(console: &Console) -> Vec<Check> {
    let home = &console.home;
    let only = |problem| vec![Check::new(CheckSummary::Manager { dashboard: None }, [problem])];
    if let Err(error) = home.require_cluster() {
        return only(Problem::NoCluster(error));
    }
    let mut checks = console.call(RunDoctor).unwrap_or_else(|error| {
        // With its database damaged, starting the manager again would not help.
        only(home.database_damage().map_or(Problem::ManagerDown(error), Problem::StateFileDamaged))
    });
    if let Err(error) = Config::load(&home.config())
        && let Some(of_manager) = checks.first_mut()
    {
        of_manager.findings.push(Problem::ConfigInvalid(error).into());
    }
    checks
}
