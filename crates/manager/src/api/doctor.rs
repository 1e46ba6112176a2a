//! The results of `kindred doctor`.

use model::{Code, Sentence};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::reasons::{CheckSummary, Problem, RemedyFor};

#[derive(Serialize)]
pub(crate) struct DoctorReport {
    pub(crate) checks: Vec<Check>,
    pub(crate) faults: usize,
    pub(crate) warnings: usize,
}

impl DoctorReport {
    pub(crate) fn new(checks: Vec<Check>) -> Self {
        let findings = || checks.iter().flat_map(|check| &check.findings);
        let faults = findings().filter(|finding| finding.severity == Severity::Fault).count();
        let warnings = findings().count() - faults;
        Self { checks, faults, warnings }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Check {
    pub(crate) name: String,
    /// What holds. It is empty if there are findings.
    pub(crate) summary: String,
    pub(crate) findings: Vec<Finding>,
}

impl Check {
    pub(crate) fn new(summary: CheckSummary, problems: impl IntoIterator<Item = Problem>) -> Self {
        let findings: Vec<_> = problems.into_iter().map(Finding::from).collect();
        let Sentence { code, text } = Sentence::of(&summary);
        let summary = if findings.is_empty() { text } else { String::new() };
        Self { name: code.to_string(), summary, findings }
    }
}

model::keywords! {
    pub(crate) enum Severity as "severity" {
        /// Kindred works, but does less than it could.
        Warning = "warning",
        Fault = "fault",
    }
}

/// Something that is wrong, and what to do about it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Finding {
    pub(crate) severity: Severity,
    pub(crate) problem: String,
    #[serde(default)]
    pub(crate) code: Code,
    pub(crate) remedy: String,
}

impl From<Problem> for Finding {
    fn from(problem: Problem) -> Self {
        let Sentence { code, text } = Sentence::of(&problem);
        let severity = if problem.is_fault() { Severity::Fault } else { Severity::Warning };
        Self { severity, problem: text, code, remedy: RemedyFor(&problem).to_string() }
    }
}
