//! What `kindred cache` prints of many disks.

use backing::survey::DigestState;
use model::CacheAction;
use model::inventory::Progress;
use model::text::{count, list, printable};

use super::figures::cell;
use super::page::Page;
use crate::api::{CacheDisk, DiskOutcome};

pub(crate) const FREEZING: &str = "A frozen IMAGE gets none of its VM's later writes: they go to IMAGE.kindred.qcow2 beside it. \
    A script that copies image files must then copy both, or it saves the disk as it was when it was frozen. \
    One that takes an external snapshot must give `virsh blockcommit` the option --shallow. \
    `virsh backup-begin` needs no change, and `kindred cache detach` makes the two one image again.";

pub(crate) const QUESTION: &str = "Freeze them? [y/N] ";

/// The template of the progress bar for a fold.
pub(crate) const BAR: &str = "{prefix} {bar:30.cyan/blue} {bytes} of {total_bytes}";

/// "web1/vda".
pub(crate) fn label(disk: &CacheDisk) -> String {
    let target = disk.disk.as_ref().map(|target| format!("/{target}")).unwrap_or_default();
    printable(&format!("{}{target}", disk.vm)).into_owned()
}

pub(crate) fn freezing(full_copies: &[&CacheDisk]) -> String {
    let labels = list(full_copies.iter().map(|disk| label(disk)), 20);
    format!("This freezes the image of each full copy: {labels}. {FREEZING}")
}

pub(crate) fn waiting_for(disk: &CacheDisk) -> String {
    format!("Waiting for an earlier change of {} to end{}.", label(disk), wait_cause(disk))
}

fn wait_cause(disk: &CacheDisk) -> String {
    cell(disk.wait_cause.as_ref().map(|cause| format!(", which waits: {cause}")))
}

pub(crate) fn waits(disk: &CacheDisk, cause: &str) -> String {
    format!("{} waits: {}.", label(disk), printable(cause))
}

pub(crate) fn progress(disk: &CacheDisk, progress: Progress) -> String {
    format!("{}: {} of {}", label(disk), progress.done_bytes, progress.total_bytes)
}

pub(crate) fn left_to_node(cause: &str) -> String {
    format!(
        "{cause}. Its node finishes it when it can, and `kindred cache status` shows how it stands"
    )
}

fn participle(action: CacheAction) -> &'static str {
    match action {
        CacheAction::Attach | CacheAction::Freeze => "attached",
        CacheAction::Refresh => "refreshed",
        CacheAction::Detach => "detached",
    }
}

/// "[2/5] web1/vda: attached".
pub(crate) fn news(disk: &CacheDisk, action: CacheAction, number: usize, total: usize) -> String {
    let outcome = match disk.outcome {
        DiskOutcome::Done => participle(action),
        _ if disk.under_way.is_some() => "not ended",
        _ => "failed",
    };
    format!("[{number}/{total}] {}: {outcome}", label(disk))
}

fn kind(disk: &CacheDisk) -> String {
    match (disk.full_copy, &disk.base) {
        (true, _) => "full copy",
        (false, Some(_)) => "linked clone",
        (false, None) => "",
    }
    .to_owned()
}

fn base(disk: &CacheDisk) -> String {
    cell(disk.base.as_ref().map(|path| path.display()))
}

pub(crate) fn outcome(page: &mut Page, action: CacheAction, disks: &[CacheDisk], is_dry_run: bool) {
    let with = |outcome| disks.iter().filter(move |disk| disk.outcome == outcome);
    let participle = participle(action);
    let rows = with(DiskOutcome::Planned).map(|disk| {
        [label(disk), disk.host.to_string(), kind(disk), base(disk), cell(disk.overlay_bytes)]
    });
    page.table(["DISK", "HOST", "KIND", "BASE", "TO FOLD"], rows);
    let left = with(DiskOutcome::Skipped).chain(with(DiskOutcome::Failed));
    page.paragraph(left.map(|disk| {
        let verdict = match (disk.outcome, disk.under_way) {
            (DiskOutcome::Failed, Some(_)) => "has not ended",
            (DiskOutcome::Failed, None) => "has failed",
            _ => "is left as it is",
        };
        format!("{} {verdict}: {}.", label(disk), cell(disk.reason.as_ref()))
    }));
    let would_freeze =
        with(DiskOutcome::Planned).any(|disk| disk.full_copy && disk.overlay_bytes.is_none());
    page.paragraph(would_freeze.then_some(FREEZING));

    let [planned, done, unchanged] =
        [DiskOutcome::Planned, DiskOutcome::Done, DiskOutcome::Unchanged]
            .map(|it| with(it).count());
    let mut summary = match is_dry_run {
        true => format!("{} would be {participle}", count(planned, "disk")),
        false => format!("{} {participle}", count(done, "disk")),
    };
    for (number, words) in
        [(unchanged, "needed nothing"), (disks.len() - planned - done - unchanged, "left")]
    {
        if number > 0 {
            summary += &format!(", {number} {words}");
        }
    }
    let digests = (done > 0 && action != CacheAction::Detach)
        .then_some(" Digests are built in the background; `kindred cache status` shows how far.");
    page.paragraph([format!("{summary}.{}", cell(digests))]);
}

pub(crate) fn status(page: &mut Page, disks: &[CacheDisk]) {
    let note = |disk: &CacheDisk| match (disk.under_way, &disk.digests, &disk.reason) {
        (Some(action), ..) => format!("it is being {}{}", participle(action), wait_cause(disk)),
        (_, Some(DigestState::Failed(cause)), _) => cause.clone(),
        (_, None, None) if disk.cached && disk.base.is_some() => {
            "read uncached while its host's cache does not answer".to_owned()
        }
        (.., Some(reason)) if disk.disk.is_none() => format!("unknown: {reason}"),
        (.., Some(reason)) => format!("cannot be attached: {reason}"),
        _ if disk.refresh_is_worth_it => "`kindred cache refresh` is worth it".to_owned(),
        _ => String::new(),
    };
    let rows = disks.iter().map(|disk| {
        [
            label(disk),
            disk.host.to_string(),
            cell(disk.disk.as_ref().map(|_| if disk.cached { "cached" } else { "direct" })),
            kind(disk),
            base(disk),
            cell(disk.digests.as_ref()),
            cell(disk.overlay_bytes),
            note(disk),
        ]
    });
    page.table(["DISK", "HOST", "READ", "KIND", "BASE", "DIGESTS", "OVERLAY", "NOTE"], rows);
    if disks.is_empty() {
        page.line("No VM has a disk.");
    }
}
