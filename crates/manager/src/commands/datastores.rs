//! `kindred datastores`.

use anyhow::Result;
use model::Disk;
use model::text::{count, list};
use workload::device::Fit;

use super::plan::service;
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::views::{DatastoreStatus, DiskStatus, StorageStatus};

pub(super) fn run(home: &Home, output: Output) -> Result<()> {
    let status: StorageStatus = call(home, Call::Datastores)?;
    output.show(&status, |page| {
        page.paragraph(
            status
                .datastores
                .is_empty()
                .then_some("No host has a storage pool or a VM with a disk."),
        );
        page.table(
            ["DATASTORE", "LOCATION", "STATE", "USED", "I/OS PER MS (P)", "OF LATE"],
            status.datastores.iter().map(datastore_row),
        );
        let mut disks: Vec<&DiskStatus> = status.disks.iter().collect();
        disks.sort_by_key(|status| (&status.disk.datastore, &status.disk.name));
        page.table(
            [
                "DISK",
                "DATASTORE",
                "SIZE",
                "OUTSTANDING",
                "I/O SIZE",
                "READS",
                "RANDOM",
                "BANDWIDTH",
                "REMARK",
            ],
            disks.into_iter().map(disk_row),
        );
        page.paragraph(status.datastores.iter().filter_map(|status| {
            Some(format!(
                "{} takes no disks: {}.",
                status.datastore.name,
                status.datastore.closed.as_ref()?
            ))
        }));
        page.paragraph(&status.notes);
        let old_images = count(status.old_images.len(), "old image");
        page.paragraph(
            (!status.old_images.is_empty())
                .then(|| format!("USED includes {old_images}: `kindred clean` lists them.")),
        );
    })
}

fn margin(fit: Fit) -> String {
    fit.margin.map_or("or more".to_owned(), |margin| format!("±{:.0}%", 100.0 * margin))
}

fn datastore_row(status: &DatastoreStatus) -> [String; 6] {
    let datastore = &status.datastore;
    let performance = match (datastore.performance, status.fit) {
        (Some(planned), Some(fit)) if planned == fit.performance => {
            format!("{planned:.3} {}", margin(fit))
        }
        (Some(given), _) => format!("{given} as configured"),
        (None, Some(fit)) => format!(
            "unsure: {:.3} {} from {}",
            fit.performance,
            margin(fit),
            count(fit.points, "interval")
        ),
        (None, None) => "not known yet".to_owned(),
    };
    let has_size = datastore.capacity.get() < u64::MAX;
    [
        datastore.name.to_string(),
        status.location.to_string(),
        match status.hangs_on.as_slice() {
            [] => datastore.state.to_string(),
            hosts => format!("does not answer on {}", list(hosts, 3)),
        },
        if has_size {
            format!("{} of {}", status.used_bytes, datastore.capacity)
        } else {
            status.used_bytes.to_string()
        },
        performance,
        service(&status.service),
    ]
}

fn disk_row(DiskStatus { disk, remark, .. }: &DiskStatus) -> [String; 9] {
    let percent = |value: f64| format!("{value:.0}%");
    let assumed =
        || disk.io_size.map(|_| format!("{} assumed", percent(Disk::USUAL_RANDOM_PERCENT)));
    let remarks = remark
        .iter()
        .cloned()
        .chain(disk.immovable.iter().map(|why| format!("cannot move: {why}")));
    [
        disk.name.to_string(),
        disk.datastore.iter().map(ToString::to_string).collect(),
        disk.size.to_string(),
        disk.outstanding_ios
            .map_or("not known yet".to_owned(), |outstanding| format!("{outstanding:.1}")),
        disk.io_size.iter().map(ToString::to_string).collect(),
        disk.read_percent.map(percent).unwrap_or_default(),
        disk.random_percent.map(percent).or_else(assumed).unwrap_or_default(),
        disk.bandwidth.iter().map(|rate| format!("{rate}/s")).collect(),
        remarks.collect::<Vec<_>>().join("; "),
    ]
}
