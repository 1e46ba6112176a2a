//! `kindred enroll`.

use anyhow::Result;
use model::VmName;
use model::inventory::Enrolment;
use serde_json::json;

use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The VM's name in libvirt
    vm: VmName,
}

pub(super) fn run(Options { vm }: Options, home: &Home, output: Output) -> Result<()> {
    let outcome: Enrolment = call(home, Call::Enroll(vm.clone()))?;
    output.show(&json!({"vm": vm, "outcome": outcome}), |page| {
        page.line(match outcome {
            Enrolment::AlreadyEnrolled => format!("{vm} has its channel already."),
            Enrolment::Enrolled => format!("{vm} has its channel. It reports once kindred-guest runs inside it."),
            Enrolment::AtNextStart => format!("{vm} gets its channel when it is next shut down and started: none could be plugged in live."),
        });
    })
}
