//! `kindred status`.

use anyhow::Result;
use jiff::Timestamp;
use model::inventory::{Activity, Driver};
use model::text::milliseconds;

use super::history::{measured_quotas, measured_saving, measured_storm};
use super::plan::{predicted_saving, predicted_storm_saving, routes, steps};
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::{Output, Page, between, is_negligible};
use crate::views::{HostStatus, PlanRecord, PlanState, Reading, Status, StepState, VmStatus};

pub(super) fn run(home: &Home, output: Output) -> Result<()> {
    let status: Status = call(home, Call::Status)?;
    output.show(&status, |page| describe(page, &status))
}

fn describe(page: &mut Page, status: &Status) {
    let mode =
        if status.automatic { "Plans run without approval" } else { "Plans wait for approval" };
    let epoch = match status.epoch.zip(status.epoch_ended_at) {
        Some((epoch, ended_at)) => {
            format!("Epoch {epoch} ended {} ago", between(ended_at, Timestamp::now()))
        }
        None => "No epoch has ended yet".to_owned(),
    };
    page.line(format!("{epoch}; each takes {} s. {mode}.", status.epoch_seconds));
    page.paragraph(
        status.faults.iter().map(|fault| format!("FAULT: {} {}", fault.problem, fault.remedy)),
    );
    page.paragraph(
        status
            .hosts
            .is_empty()
            .then_some("No host has joined. `kindred token` makes a token for one."),
    );
    page.table(
        [
            "HOST",
            "DRIVER",
            "STATE",
            "VMS",
            "MEMORY",
            "CPUS",
            "CACHE",
            "FETCHED IN EPOCH",
            "TWICE THE CACHE SAVES",
            "PROBLEM",
        ],
        status.hosts.iter().map(|host| host_row(host, status)),
    );
    let mut vms: Vec<&VmStatus> = status.vms.iter().collect();
    vms.sort_by_key(|vm| &vm.host);
    page.table(
        [
            "VM",
            "HOST",
            "STATE",
            "MEMORY",
            "VCPUS",
            "DISKS",
            "READ IN EPOCH",
            "SAMPLES",
            "READ LATENCY",
            "QUOTA",
            "CANNOT MOVE",
        ],
        vms.into_iter().map(vm_row),
    );
    page.paragraph(&status.notes);
    page.paragraph(status.last_plan.iter().filter_map(|record| {
        let predicted = predicted_storm_saving(&record.plan)?;
        let measured = measured_storm(record).unwrap_or("no storm is measured yet".to_owned());
        Some(format!(
            "Plan {} ({}) is to save {predicted} per storm once the caches have refilled; {measured}.",
            record.id, record.state
        ))
    }));
    page.paragraph(
        status
            .last_plan
            .iter()
            .filter(|record| !is_negligible(record.plan.saved_bytes_per_epoch))
            .map(|record| {
                let measured = measured_saving(record)
                    .map_or("not measured".to_owned(), |saving| format!("{saving} measured"));
                format!(
                    "Plan {} ({}), saving per epoch: {} predicted, {measured}.",
                    record.id,
                    record.state,
                    predicted_saving(&record.plan)
                )
            }),
    );
    page.paragraph(status.last_plan.iter().filter_map(|record| {
        Some(format!("The quotas of plan {}: {}.", record.id, measured_quotas(record)?))
    }));
    page.paragraph(status.plan.iter().map(|record| match record.state {
        PlanState::Running => format!("Plan {} {}", record.id, course(record)),
        _ => format!(
            "Plan {} waits with {}: `kindred plan` shows it.",
            record.id,
            steps(&record.plan)
        ),
    }));
}

/// Of an approved plan, to follow its name.
pub(super) fn course(record: &PlanRecord) -> String {
    let is_moving = record.steps.iter().any(|step| step.state == StepState::Running);
    let waiting = routes(&record.plan)
        .zip(&record.steps)
        .find_map(|((route, _), step)| Some((route, step.waits_for.as_ref()?)));
    match waiting.filter(|_| !is_moving) {
        Some((route, cause)) => format!("is approved. Its step {route} waits for {cause}."),
        None => format!(
            "is running: `kindred history {}` shows how far it is. Meanwhile no epoch is planned, and the figures stay those of the last.",
            record.id
        ),
    }
}

fn host_row(host: &HostStatus, status: &Status) -> [String; 10] {
    let has_xen = status.hosts.iter().any(|host| host.driver == Some(Driver::Xen));
    [
        host.name.to_string(),
        host.driver.iter().filter(|_| has_xen).map(ToString::to_string).collect(),
        host.state.to_string(),
        status.vms.iter().filter(|vm| vm.host == host.name).count().to_string(),
        format!("{} of {}", host.used_bytes, host.usable_bytes),
        format!("{:.1} of {}", host.cpu_used, host.cpus),
        host.cache_bytes.map_or(host.cache.to_string(), |size| format!("{}, {size}", host.cache)),
        host.fetched_bytes.map(|bytes| bytes.to_string()).unwrap_or_default(),
        Some(host.twice_the_cache_saves_bytes)
            .filter(|saved| !saved.is_zero())
            .map(|saved| saved.to_string())
            .unwrap_or_default(),
        host.problem.clone().unwrap_or_default(),
    ]
}

fn vm_row(vm: &VmStatus) -> [String; 11] {
    let samples = match &vm.reading {
        Some(Reading { left_out: Some(_), .. }) => "left out".to_owned(),
        Some(Reading { one_in: Some(one_in), dropped_samples: 0, .. }) => format!("1 in {one_in}"),
        Some(Reading { one_in: Some(one_in), dropped_samples, .. }) => {
            format!("1 in {one_in}, {dropped_samples} dropped")
        }
        _ if !vm.enrolled && !vm.cached => "not enrolled".to_owned(),
        _ if vm.state == Some(Activity::Running) => "none yet".to_owned(),
        _ => String::new(),
    };
    [
        vm.name.to_string(),
        vm.host.to_string(),
        vm.state.map_or("unknown", Activity::as_str).to_owned(),
        vm.memory_bytes.to_string(),
        vm.vcpus.to_string(),
        if vm.cached { "cached" } else { "direct" }.to_owned(),
        vm.reading
            .iter()
            .filter(|reading| reading.left_out.is_none())
            .map(|reading| reading.read_bytes.to_string())
            .collect(),
        samples,
        vm.read_latency_ms.map(milliseconds).unwrap_or_default(),
        vm.quota.iter().map(ToString::to_string).collect(),
        vm.immovable.clone().unwrap_or_default(),
    ]
}
