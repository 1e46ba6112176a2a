//! Attaches, refreshes and detaches a disk, running or stopped.
//!
//! The journal is in the VM's saved definition. Before and after each step that definition names a chain with all the
//! VM's writes, so the work can be dropped at any moment, and taken up by whichever node has the VM then.

mod actions;
mod job_wait;
mod mirror_start;
mod observation;
mod steps;

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use backing::survey::{CacheObstacle, Route, SwitchOrder};
use backing::{Base, Image};
use model::inventory::Progress;
use model::{CacheAction, VmId};

use self::job_wait::JobWait;
use self::observation::Observation;
use self::steps::Step;
use super::headers;
use super::hook::RelayedBases;
use super::survey::SurveyedDisk;
use crate::connection::hypervisor::Hypervisor;
use crate::error::{CallbackError, LibvirtError, Refusal};
use crate::xml::base_record::{BaseRecord, Goal, Journal};
use crate::xml::chain::DiskChain;

/// A relay lets go of its locks a moment after QEMU has closed its connection, so a first attempt may fail.
const MAX_ATTEMPTS: u32 = 4;
const RETRY_DELAY: Duration = Duration::from_millis(300);

/// What a change needs of the host's relays and cache.
pub trait SwitchHost {
    /// Has the relay serve these, beside what it serves the VM already.
    fn serve(&self, bases: RelayedBases) -> Result<(), CallbackError>;
    /// The VM no longer reads this export.
    fn withdraw(&self, socket: &Path, vm: VmId, export: &str);
    /// A fold has changed only these bytes of the base.
    fn carry_digests(&self, before: Base, after: Base, changed: Vec<Range<u64>>);
    /// The base is behind the cache now.
    fn digest(&self, base: Base);
    fn show_progress(&self, progress: Option<Progress>);
    /// The work goes on, but cannot end while this cause lasts.
    fn show_stall(&self, cause: LibvirtError);
    /// The VM was paused for at most this long, so that its copy could catch up.
    fn report_pause(&self, length: Duration);
}

#[derive(Debug)]
pub enum SwitchEnd {
    Done,
    /// The disk has no journal.
    NothingToDo,
    /// It could not be done, and the disk is on images of its own with all its writes. The cause is missing if the
    /// failure came before a restart.
    Undone(Option<LibvirtError>),
    /// It cannot go on now, and is to be taken up again later.
    Postponed(LibvirtError),
}

/// The image as it was before a fold, and the bytes that the fold writes.
struct FoldedRanges {
    before: Base,
    changed: Vec<Range<u64>>,
}

struct Switch<'a> {
    hypervisor: &'a Hypervisor,
    host: &'a dyn SwitchHost,
    vm: VmId,
    target: &'a str,
    /// Kept only while nothing but that fold can have written the image.
    folded: Option<FoldedRanges>,
}

/// The goal and the base of an order. `None` if the disk is as the order wants it.
fn goal_of(
    order: &SwitchOrder,
    disk: &SurveyedDisk,
) -> Result<Option<(Goal, Image)>, LibvirtError> {
    let SurveyedDisk { survey, images } = disk;
    let is_relayed = matches!(survey.route, Route::Relay(_));
    let position = images.iter().position(|image| image.path == order.base);
    let (goal, obstacle) = match (order.action, survey.overlay) {
        (CacheAction::Attach | CacheAction::Freeze, _) if is_relayed => return Ok(None),
        (CacheAction::Freeze, _) if images.len() == 1 => (Goal::Freeze, &survey.freeze_obstacle),
        (CacheAction::Attach | CacheAction::Freeze, _) if position > Some(0) => {
            (Goal::Attach, &None)
        }
        (CacheAction::Attach | CacheAction::Freeze, _) => {
            return Err(Refusal::ChangedByOthers.into());
        }
        (CacheAction::Refresh, Some(overlay)) if !overlay.is_empty() => {
            (Goal::Refresh, &survey.freeze_obstacle)
        }
        (CacheAction::Detach, Some(_)) => (Goal::Fold, &survey.fold_obstacle),
        (CacheAction::Detach, None) if is_relayed => (Goal::Detach, &None),
        (CacheAction::Refresh | CacheAction::Detach, _) => return Ok(None),
    };
    if let Some(obstacle) = survey.obstacle.as_ref().or(obstacle.as_ref()) {
        return Err(obstacle.clone().into());
    }
    Ok(Some((goal, images[position.ok_or(Refusal::ChangedByOthers)?].clone())))
}

/// Whether the same step may well succeed later, with nothing wrong about it.
fn is_passing(error: &LibvirtError) -> bool {
    match error {
        LibvirtError::Unreachable { .. }
        | LibvirtError::NoAnswer(_)
        | LibvirtError::Unfinished
        | LibvirtError::NoSuchVm
        | LibvirtError::NotSaved => true,
        LibvirtError::Refused(refusal) => matches!(
            **refusal,
            Refusal::StorageUnresponsive(_) | Refusal::Obstacle(CacheObstacle::OpenElsewhere)
        ),
        _ => false,
    }
}

impl Hypervisor {
    /// Checks the order and writes its journal. Returns whether there is work for [`Hypervisor::finish_switch`].
    pub fn begin_switch(&self, order: &SwitchOrder) -> Result<bool, LibvirtError> {
        let SwitchOrder { vm, target, keeps_out, removes_digests, .. } = order.clone();
        let disk = self.survey_disk(vm, &target)?;
        if disk.survey.under_way.is_some() {
            return Err(CacheObstacle::Busy.into());
        }
        let Some((goal, base)) = goal_of(order, &disk)? else { return Ok(false) };
        // This refuses what a relay could not serve.
        headers::base(&base)?;
        let top = disk.images[0].clone();
        if matches!(goal, Goal::Fold | Goal::Refresh) {
            self.check_has_no_clones(&base)?;
        }
        let mut record = BaseRecord {
            is_frozen: goal == Goal::Freeze || disk.survey.overlay.is_some(),
            is_kept_out: keeps_out,
            journal: Some(Journal { goal, top, is_undoing: false, removes_digests }),
            ..BaseRecord::new(vm, base)
        };
        self.change(vm, move |session| {
            let domain = session.domain(vm)?;
            let saved = session.saved_xml(&domain)?;
            record.was_listed = DiskChain::find(&saved, &target)?.is_some_and(|disk| match goal {
                Goal::Attach => disk.links.len() > 1,
                _ => disk.record.is_some_and(|record| record.was_listed),
            });
            session.redefine(
                &domain,
                &saved,
                &BaseRecord::save(Some(&record), &saved, &target)?,
            )?;
            if domain.is_active()? {
                // If the VM has just stopped, it needs none.
                session.set_live_record(&domain, &target, Some(&record)).ok();
            }
            Ok(())
        })?;
        Ok(true)
    }

    /// Whether the disk has a journal, and whether it is as the order wants it.
    pub fn switch_standing(&self, order: &SwitchOrder) -> Result<(bool, bool), LibvirtError> {
        let survey = self.survey_disk(order.vm, &order.target)?.survey;
        let is_relayed = matches!(survey.route, Route::Relay(_));
        let is_as_ordered = match order.action {
            CacheAction::Detach => !is_relayed && survey.overlay.is_none(),
            CacheAction::Refresh => is_relayed && order.is_folded_in(&survey),
            CacheAction::Attach | CacheAction::Freeze => is_relayed,
        };
        Ok((survey.under_way.is_some(), is_as_ordered))
    }

    /// Goes on with the disk's journal until it has none. That takes as long as a fold does.
    pub fn finish_switch(&self, vm: VmId, target: &str, host: &dyn SwitchHost) -> SwitchEnd {
        let mut switch = Switch { hypervisor: self, host, vm, target, folded: None };
        switch.run().unwrap_or_else(SwitchEnd::Postponed)
    }
}

impl Switch<'_> {
    fn run(&mut self) -> Result<SwitchEnd, LibvirtError> {
        let mut last_attempt = None;
        let mut attempts = 0;
        let mut error = None;
        let mut end = SwitchEnd::NothingToDo;
        let mut wait = JobWait::new();
        while let Some(now) = self.hypervisor.observe(self.vm, self.target)? {
            let Journal { goal, is_undoing, .. } = now.journal;
            let situation = now.situation();
            let step = match now.is_journal_saved {
                true => steps::next(goal, is_undoing, &situation),
                false => Step::Save,
            };
            if matches!(end, SwitchEnd::NothingToDo) {
                end = if is_undoing { SwitchEnd::Undone(None) } else { SwitchEnd::Done };
            }
            match step {
                Step::Postpone => return Err(CacheObstacle::Busy.into()),
                Step::WaitForJob => {
                    self.wait_for_job(&now, &mut wait)?;
                    continue;
                }
                Step::Pivot if wait.pivots_in_pause(&now) => {
                    self.wait_for_job(&now, &mut wait)?;
                    continue;
                }
                Step::Abandon => end = SwitchEnd::Undone(Some(Refusal::ChangedByOthers.into())),
                _ => wait = JobWait::new(),
            }
            // A step that is tried for ever keeps the cause of its last failure on show.
            if !is_undoing && step != Step::Finish {
                self.host.show_progress(None);
            }

            // These two come between the attempts at another step, and must not hide that it is repeated.
            let attempt = Some((step, situation.top));
            let is_aside = matches!(step, Step::Save | Step::Pivot);
            if attempt != last_attempt && !is_aside {
                (last_attempt, attempts, error) = (attempt, 0, None);
            }
            if attempts >= MAX_ATTEMPTS && !is_aside {
                let cause = error.take().unwrap_or_else(|| Refusal::JobFailed.into());
                if is_undoing || step == Step::Finish {
                    return Err(cause);
                }
                end = SwitchEnd::Undone(Some(cause));
                self.begin_undoing(&now)?;
                last_attempt = None;
                continue;
            }
            if !is_aside {
                std::thread::sleep(RETRY_DELAY * attempts);
                attempts += 1;
            }
            match self.take(step, &now) {
                Ok(()) => {}
                Err(cause) if is_aside || is_passing(&cause) => return Err(cause),
                Err(cause) => error = Some(cause),
            }
        }
        Ok(end)
    }

    fn begin_undoing(&self, now: &Observation) -> Result<(), LibvirtError> {
        self.save(now, None, Some(Journal { is_undoing: true, ..now.journal.clone() }))
    }
}
