//! What `kindred datastores` and `kindred clean` print.

use jiff::Timestamp;
use model::text::{count, list};
use model::{Bytes, Disk};
use workload::device::Fit;

use super::figures::{between, cell, service};
use super::page::Page;
use crate::api::{DatastoreStatus, Datastores, DiskStatus, OldImage, Removal};

const DATASTORE_HEADINGS: [&str; 6] =
    ["DATASTORE", "LOCATION", "STATE", "USED", "I/OS PER MS (P)", "OF LATE"];
const DISK_HEADINGS: [&str; 9] = [
    "DISK",
    "DATASTORE",
    "SIZE",
    "OUTSTANDING",
    "I/O SIZE",
    "READS",
    "RANDOM",
    "BANDWIDTH",
    "REMARK",
];
const IMAGE_HEADINGS: [&str; 7] =
    ["NUMBER", "OF DISK", "KIND", "SIZE", "KEPT FOR", "IMAGE", "OUTCOME"];

pub(crate) fn datastores(page: &mut Page, status: &Datastores) {
    if status.datastores.is_empty() {
        page.paragraph(["No host has a storage pool or a VM with a disk."]);
    }
    page.table(DATASTORE_HEADINGS, status.datastores.iter().map(datastore_row));
    let mut disks: Vec<&DiskStatus> = status.disks.iter().collect();
    disks.sort_by_key(|status| (&status.disk.datastore, &status.disk.name));
    page.table(DISK_HEADINGS, disks.into_iter().map(disk_row));
    page.paragraph(status.datastores.iter().filter_map(|DatastoreStatus { datastore, .. }| {
        let cause = datastore.closed.as_ref()?;
        Some(format!("{} is closed to new disks: {cause}.", datastore.name))
    }));
    page.paragraph(&status.notes.texts);
    if !status.old_images.is_empty() {
        let old_images = count(status.old_images.len(), "old image");
        page.paragraph([format!("USED includes {old_images}: `kindred clean` lists them.")]);
    }
}

fn datastore_row(status: &DatastoreStatus) -> [String; 6] {
    let datastore = &status.datastore;
    let has_size = datastore.capacity.get() < u64::MAX;
    let capacity = cell(has_size.then(|| format!(" of {}", datastore.capacity)));
    [
        datastore.name.to_string(),
        status.location.to_string(),
        match status.hangs_on.as_slice() {
            [] => datastore.state.to_string(),
            hosts => format!("does not answer on {}", list(hosts, 3)),
        },
        format!("{}{capacity}", status.used_bytes),
        performance(datastore.performance, status.fit),
        service(&status.service),
    ]
}

fn performance(planned_with: Option<f64>, fit: Option<Fit>) -> String {
    let measured = |fit: Fit| match fit.margin {
        Some(margin) => format!("{:.3} ±{:.0}%", fit.performance, 100.0 * margin),
        None => format!("{:.3} or more", fit.performance),
    };
    match (planned_with, fit) {
        (Some(planned), Some(fit)) if planned == fit.performance => measured(fit),
        (Some(configured), _) => format!("{configured} as configured"),
        (None, Some(fit)) => {
            format!("unsure: {} from {}", measured(fit), count(fit.points, "interval"))
        }
        (None, None) => "not known yet".to_owned(),
    }
}

fn disk_row(DiskStatus { disk, remark, .. }: &DiskStatus) -> [String; 9] {
    let percent = |value: f64| format!("{value:.0}%");
    let assumed = disk.io_size.map(|_| format!("{} assumed", percent(Disk::USUAL_RANDOM_PERCENT)));
    let obstacle = disk.immovable.as_ref().map(|why| format!("cannot move: {why}"));
    let remarks: Vec<String> = remark.clone().into_iter().chain(obstacle).collect();
    [
        disk.name.to_string(),
        cell(disk.datastore.as_ref()),
        disk.size.to_string(),
        disk.outstanding_ios.map_or("not known yet".to_owned(), |ios| format!("{ios:.1}")),
        cell(disk.io_size),
        cell(disk.read_percent.map(percent)),
        cell(disk.random_percent.map(percent).or(assumed)),
        cell(disk.bandwidth.map(|rate| format!("{rate}/s"))),
        remarks.join("; "),
    ]
}

pub(crate) fn old_images(page: &mut Page, images: &[OldImage]) {
    page.table(IMAGE_HEADINGS, images.iter().map(image_row));
    if images.is_empty() {
        page.paragraph(["No move has left an image."]);
    } else if images.iter().all(|image| image.outcome.is_none()) {
        let size: Bytes = images.iter().map(|image| image.size_bytes).sum();
        page.paragraph([format!(
            "They take {size}. `kindred clean --all` or `kindred clean NUMBER` deletes them for good."
        )]);
    }
}

fn image_row(image: &OldImage) -> [String; 7] {
    [
        image.id.to_string(),
        image.disk.to_string(),
        image.kind.to_string(),
        image.size_bytes.to_string(),
        between(image.kept_at, Timestamp::now()),
        image.image.to_string(),
        match &image.outcome {
            None => String::new(),
            Some(Removal::Deleted) => "deleted".to_owned(),
            Some(Removal::Forgotten) => "forgotten".to_owned(),
            Some(Removal::Kept(cause)) => format!("kept: {cause}"),
        },
    ]
}
