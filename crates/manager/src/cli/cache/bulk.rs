//! Attaches, refreshes or detaches many disks, one after the other.

use std::io::{IsTerminal, stderr, stdin};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use backing::survey::{SwitchOrder, SwitchState};
use indicatif::{ProgressBar, ProgressStyle};
use model::{CacheAction, VmName};
use serde_json::json;

use crate::api::{CacheDisk, CacheProspect, DiskOutcome, SurveyCache, SwitchDisk};
use crate::cli::console::Console;
use crate::reasons::{CommandError, InputError};
use crate::render::cache;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const SLOW_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long to wait for a change that does not move on, before going to the next disk. Its node finishes it later.
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
/// Of a shorter wait, the cause is not told.
const SILENT_WAIT: Duration = Duration::from_secs(3);
/// Without a terminal, progress comes as lines, this far apart.
const LOG_INTERVAL: Duration = Duration::from_secs(15);

pub(super) fn status(vms: Vec<VmName>, console: &Console) -> Result<()> {
    let found = console.call(SurveyCache { action: CacheAction::Freeze, vms, disk: None })?;
    let disks: Vec<CacheDisk> = found.into_iter().map(|prospect| prospect.disk).collect();
    console.show(&json!({"disks": disks}), |page| cache::status(page, &disks))
}

pub(super) fn run(
    call: SurveyCache,
    is_dry_run: bool,
    has_yes: bool,
    console: &Console,
) -> Result<()> {
    let action = call.action;
    let mut found =
        if is_dry_run { console.call(call.clone())? } else { survey_at_rest(&call, console)? };
    let total = found.iter().filter(|prospect| prospect.order.is_some()).count();
    if !is_dry_run {
        confirm_freezing(&found, has_yes)?;
        let due = found.iter_mut().filter_map(|it| Some((&mut it.disk, it.order.as_ref()?)));
        for ((disk, order), number) in due.zip(1..) {
            switch(disk, order, console).context(CommandError::CacheChangeLost)?;
            program::remark(cache::news(disk, order.action, number, total));
        }
    }
    let disks: Vec<CacheDisk> = found.into_iter().map(|prospect| prospect.disk).collect();
    console
        .show(&json!({"disks": disks}), |page| cache::outcome(page, action, &disks, is_dry_run))?;

    // A pattern asks for what can be attached. Whoever detaches must know that nothing is left.
    let is_missed = |disk: &CacheDisk| {
        let was_meant = action == CacheAction::Detach || call.vms.contains(&disk.vm);
        disk.outcome == DiskOutcome::Failed || disk.outcome == DiskOutcome::Skipped && was_meant
    };
    ensure!(is_dry_run || !disks.iter().any(is_missed), CommandError::DisksLeft);
    Ok(())
}

/// Waits for the changes that an earlier command has begun.
fn survey_at_rest(call: &SurveyCache, console: &Console) -> Result<Vec<CacheProspect>> {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    let mut has_told = false;
    loop {
        let found = console.call(call.clone())?;
        let changing = found.iter().find(|prospect| prospect.disk.under_way.is_some());
        let Some(changing) = changing.filter(|_| Instant::now() < deadline) else {
            return Ok(found);
        };
        if !std::mem::replace(&mut has_told, true) {
            program::remark(cache::waiting_for(&changing.disk));
        }
        std::thread::sleep(SLOW_POLL_INTERVAL);
    }
}

fn confirm_freezing(found: &[CacheProspect], has_yes: bool) -> Result<()> {
    let freezes =
        |it: &&CacheProspect| it.order.as_ref().is_some_and(|it| it.action == CacheAction::Freeze);
    let full_copies: Vec<&CacheDisk> = found.iter().filter(freezes).map(|it| &it.disk).collect();
    if full_copies.is_empty() {
        return Ok(());
    }
    program::remark(cache::freezing(&full_copies));
    if has_yes {
        return Ok(());
    }
    ensure!(stdin().is_terminal() && stderr().is_terminal(), InputError::FreezingUnconfirmed);
    eprint!("{}", cache::QUESTION);
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    ensure!(
        ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()),
        CommandError::FreezingDeclined
    );
    Ok(())
}

fn switch(disk: &mut CacheDisk, order: &SwitchOrder, console: &Console) -> Result<()> {
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(cache::BAR)?);
    bar.set_prefix(cache::label(disk));
    let mut call = SwitchDisk { host: disk.host.clone(), order: order.clone(), watches: false };
    let began_at = Instant::now();
    let (mut moved_at, mut logged_at) = (began_at, began_at);
    let mut told_cause = None;
    let failure = loop {
        let (host, state) = console.call(call.clone())?;
        // The VM has migrated, and what its old host says is of no interest.
        if host != call.host {
            disk.host = host.clone();
            call.host = host;
            moved_at = Instant::now();
        }
        call.watches = state != SwitchState::NotBegun;
        match state {
            SwitchState::Done => break None,
            SwitchState::Failed(cause) => break Some(cause),
            SwitchState::Waiting(cause) if moved_at.elapsed() > WAIT_TIMEOUT => {
                disk.under_way = Some(order.action);
                break Some(cache::left_to_node(&cause));
            }
            SwitchState::Waiting(cause)
                if moved_at.elapsed() > SILENT_WAIT && told_cause.as_ref() != Some(&cause) =>
            {
                bar.suspend(|| program::remark(cache::waits(disk, &cause)));
                told_cause = Some(cause);
            }
            SwitchState::Waiting(_) | SwitchState::NotBegun => {}
            SwitchState::Running(progress) => {
                moved_at = Instant::now();
                if let Some(progress) = progress.filter(|_| began_at.elapsed() > SLOW_POLL_INTERVAL)
                {
                    bar.set_length(progress.total_bytes.get());
                    bar.set_position(progress.done_bytes.get());
                    if bar.is_hidden() && logged_at.elapsed() > LOG_INTERVAL {
                        program::remark(cache::progress(disk, progress));
                        logged_at = moved_at;
                    }
                }
            }
        }
        std::thread::sleep((began_at.elapsed() / 10).clamp(POLL_INTERVAL, SLOW_POLL_INTERVAL));
    };
    bar.finish_and_clear();
    disk.outcome = if failure.is_some() { DiskOutcome::Failed } else { DiskOutcome::Done };
    if failure.is_none() {
        disk.cached = order.action != CacheAction::Detach;
        // These were as the survey found them.
        (disk.digests, disk.overlay_bytes, disk.refresh_is_worth_it) = (None, None, false);
    }
    disk.reason = failure;
    Ok(())
}
