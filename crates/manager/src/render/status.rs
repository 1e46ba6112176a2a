//! What `kindred status` prints.

use jiff::Timestamp;
use model::inventory::{Activity, Driver};
use model::text::milliseconds;

use super::figures::{between, cell};
use super::history::{measured_epoch, measured_quotas, measured_storm};
use super::page::Page;
use super::plan::{saving_per_epoch, saving_per_storm, step_count};
use super::steps::course;
use crate::api::{HostStatus, Plan, Status, VmSamples, VmStatus};
use crate::lifecycle::is_negligible;
use crate::records::PlanState;

const HOST_HEADINGS: [&str; 10] = [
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
];

const VM_HEADINGS: [&str; 11] = [
    "VM",
    "HOST",
    "STATE",
    "MEMORY",
    "VCPUS",
    "DISKS",
    "DISTINCT DATA READ",
    "SAMPLES",
    "READ LATENCY",
    "QUOTA",
    "CANNOT MOVE",
];

pub(crate) fn status(page: &mut Page, status: &Status) {
    let mode =
        if status.automatic { "Plans run without approval" } else { "Plans wait for approval" };
    let epoch = match status.epoch.zip(status.epoch_ended_at) {
        Some((epoch, ended_at)) => {
            format!("Epoch {epoch} ended {} ago", between(ended_at, Timestamp::now()))
        }
        None => "No epoch has ended yet".to_owned(),
    };
    page.line(format!("{epoch}; each takes {} s. {mode}.", status.epoch_seconds));
    let faults = status.faults.iter();
    page.paragraph(faults.map(|fault| format!("FAULT: {} {}", fault.problem, fault.remedy)));
    if status.hosts.is_empty() {
        page.paragraph(["No host has joined. `kindred token` makes a token for one."]);
    }
    page.table(HOST_HEADINGS, status.hosts.iter().map(|host| host_row(host, status)));
    let mut vms: Vec<&VmStatus> = status.vms.iter().collect();
    vms.sort_by_key(|vm| &vm.host);
    page.table(VM_HEADINGS, vms.into_iter().map(vm_row));
    page.paragraph(&status.notes.texts);
    if let Some(last) = &status.last_plan {
        last_plan(page, last);
    }
    page.paragraph(status.plan.as_ref().map(open_plan));
}

fn last_plan(page: &mut Page, plan: &Plan) {
    let Plan { id, state, planned, .. } = plan;
    if let Some(predicted) = saving_per_storm(planned) {
        let measured = measured_storm(plan).unwrap_or("no storm is measured yet".to_owned());
        page.paragraph([format!(
            "Plan {id} ({state}) is to save {predicted} per storm once the caches have refilled; {measured}."
        )]);
    }
    if !is_negligible(planned.saved_bytes_per_epoch) {
        let predicted = saving_per_epoch(planned);
        let measured = match measured_epoch(plan) {
            Some(saving) => format!("{saving} measured"),
            None => "not measured".to_owned(),
        };
        page.paragraph([format!(
            "Plan {id} ({state}), saving per epoch: {predicted} predicted, {measured}."
        )]);
    }
    page.paragraph(measured_quotas(plan).map(|it| format!("The quotas of plan {id}: {it}.")));
}

fn open_plan(plan: &Plan) -> String {
    let id = plan.id;
    match plan.state {
        PlanState::Running => format!("Plan {id} {}", course(plan)),
        _ => {
            format!("Plan {id} waits with {}: `kindred plan` shows it.", step_count(&plan.planned))
        }
    }
}

fn host_row(host: &HostStatus, status: &Status) -> [String; 10] {
    let has_xen = status.hosts.iter().any(|host| host.driver == Some(Driver::Xen));
    [
        host.name.to_string(),
        cell(host.driver.filter(|_| has_xen)),
        host.state.to_string(),
        status.vms.iter().filter(|vm| vm.host == host.name).count().to_string(),
        format!("{} of {}", host.used_bytes, host.usable_bytes),
        format!("{:.1} of {}", host.cpu_used, host.cpus),
        host.cache_bytes.map_or(host.cache.to_string(), |size| format!("{}, {size}", host.cache)),
        cell(host.fetched_bytes),
        cell(Some(host.twice_the_cache_saves_bytes).filter(|saved| !saved.is_zero())),
        cell(host.problem.as_ref()),
    ]
}

fn vm_row(vm: &VmStatus) -> [String; 11] {
    let counted = vm.samples.as_ref().filter(|samples| samples.left_out.is_none());
    [
        vm.name.to_string(),
        vm.host.to_string(),
        vm.state.map_or("unknown", Activity::as_str).to_owned(),
        vm.memory_bytes.to_string(),
        vm.vcpus.to_string(),
        if vm.cached { "cached" } else { "direct" }.to_owned(),
        cell(counted.map(|samples| samples.read_bytes)),
        samples(vm),
        cell(vm.read_latency_ms.map(milliseconds)),
        cell(vm.quota),
        cell(vm.immovable.as_ref()),
    ]
}

fn samples(vm: &VmStatus) -> String {
    match &vm.samples {
        Some(VmSamples { left_out: Some(_), .. }) => "left out".to_owned(),
        Some(VmSamples { one_in: Some(one_in), dropped_samples: 0, .. }) => {
            format!("1 in {one_in}")
        }
        Some(VmSamples { one_in: Some(one_in), dropped_samples, .. }) => {
            format!("1 in {one_in}, {dropped_samples} dropped")
        }
        _ if !vm.enrolled && !vm.cached => "not enrolled".to_owned(),
        _ if vm.state == Some(Activity::Running) => "none yet".to_owned(),
        _ => String::new(),
    }
}
