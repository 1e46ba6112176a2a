//! Runs each attach, refresh and detach on a thread of its own, and remembers how it ended.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use backing::Base;
use backing::survey::{CacheObstacle, SwitchOrder, SwitchState};
use model::inventory::Progress;
use model::{CacheAction, VmId};
use protocol::cache::Request;
use protocol::relay::Relay;
use vmm_bridge::{CallbackError, LibvirtError, RelayedBases, SwitchEnd, SwitchHost};

use super::Bases;
use crate::{disks, relays};

#[derive(Clone)]
pub(super) enum SwitchRun {
    Working(Option<Progress>),
    /// It is being worked on, but cannot end while this cause lasts.
    Stalled(String),
    /// With the cause.
    Postponed(String),
    /// `None` if it was done, and else the cause.
    Ended(Option<String>),
}

#[derive(Debug, thiserror::Error)]
#[error("a step failed before the node was restarted, whose log has the cause")]
struct CauseUnknown;

struct DiskSwitch<'a> {
    bases: &'a Bases,
    disk: (VmId, String),
}

impl SwitchHost for DiskSwitch<'_> {
    fn serve(&self, bases: RelayedBases) -> Result<(), CallbackError> {
        Ok(relays::serve_more(bases)?)
    }

    fn withdraw(&self, socket: &Path, vm: VmId, export: &str) {
        // A grant that stays is revoked when the VM stops.
        relays::withdraw(&Relay(socket.to_owned()), vm, export).ok();
    }

    fn carry_digests(&self, before: Base, after: Base, changed: Vec<Range<u64>>) {
        if let Err(error) =
            self.bases.sockets.ask(&Request::CarryDigests { before, after, changed })
        {
            tracing::info!(vm = %self.disk.0, "the whole image is digested anew: {error}");
        }
    }

    fn digest(&self, base: Base) {
        // The routine asks again for a cache that is away.
        self.bases.sockets.digest(vec![base]).ok();
    }

    fn show_progress(&self, progress: Option<Progress>) {
        self.bases.switches.lock().insert(self.disk.clone(), SwitchRun::Working(progress));
    }

    fn show_stall(&self, cause: LibvirtError) {
        self.bases.switches.lock().insert(self.disk.clone(), SwitchRun::Stalled(cause.to_string()));
    }

    fn report_pause(&self, length: Duration) {
        let (vm, disk) = &self.disk;
        disks::log_pause(*vm, disk, length);
    }
}

impl Bases {
    /// Marks the disk as being worked on. Returns what was known before, or `None` if it is being worked on already.
    fn claim(&self, disk: &(VmId, String)) -> Option<Option<SwitchRun>> {
        let mut switches = self.switches.lock();
        let is_working =
            matches!(switches.get(disk), Some(SwitchRun::Working(_) | SwitchRun::Stalled(_)));
        // A change that is tried again keeps its cause until a job gets under way.
        let run = match switches.get(disk) {
            Some(SwitchRun::Postponed(cause)) => SwitchRun::Stalled(cause.clone()),
            _ => SwitchRun::Working(None),
        };
        (!is_working).then(|| switches.insert(disk.clone(), run))
    }

    pub(crate) fn start_switch(self: &Arc<Self>, order: &SwitchOrder) -> Result<SwitchState> {
        if order.action != CacheAction::Detach
            && let Some(obstacle) = self.obstacle()
        {
            return Err(LibvirtError::from(obstacle).into());
        }
        let disk = (order.vm, order.target.clone());
        let before = self.claim(&disk).ok_or(LibvirtError::from(CacheObstacle::Busy))?;
        let has_work = self.hypervisor.begin_switch(order);
        if !matches!(has_work, Ok(true)) {
            self.switches.lock().remove(&disk);
            return has_work.map(|_| SwitchState::Done).map_err(Into::into);
        }
        tracing::info!(vm = %order.vm, disk = order.target, action = %order.action, "a change of the cache begins");
        self.work_on(disk, before);
        Ok(SwitchState::Running(None))
    }

    /// Takes up a journal, unless that is being worked on.
    pub(super) fn resume_switch(self: &Arc<Self>, disk: (VmId, String)) {
        if let Some(before) = self.claim(&disk) {
            self.work_on(disk, before);
        }
    }

    fn work_on(self: &Arc<Self>, disk: (VmId, String), before: Option<SwitchRun>) {
        let bases = self.clone();
        std::thread::spawn(move || {
            let host = DiskSwitch { bases: &bases, disk: disk.clone() };
            let (vm, target) = &disk;
            let run = match bases.hypervisor.finish_switch(*vm, target, &host) {
                SwitchEnd::Done => {
                    tracing::info!(%vm, disk = target, "a change of the cache has ended");
                    SwitchRun::Ended(None)
                }
                // The routine has seen the journal just before its last writer removed it.
                SwitchEnd::NothingToDo => before.unwrap_or(SwitchRun::Ended(None)),
                SwitchEnd::Undone(cause) => {
                    let cause = match (cause, before) {
                        (Some(cause), _) => cause.to_string(),
                        (None, Some(SwitchRun::Postponed(cause))) => cause,
                        (None, _) => CauseUnknown.to_string(),
                    };
                    tracing::warn!(%vm, disk = target, "a change of the cache was given up: {cause}");
                    SwitchRun::Ended(Some(cause))
                }
                SwitchEnd::Postponed(cause) => {
                    let cause = cause.to_string();
                    if !matches!(&before, Some(SwitchRun::Postponed(known)) if *known == cause) {
                        tracing::warn!(%vm, disk = target, "a change of the cache waits: {cause}");
                    }
                    SwitchRun::Postponed(cause)
                }
            };
            bases.switches.lock().insert(disk, run);
        });
    }

    pub(super) fn wait_cause(&self, disk: &(VmId, String)) -> Option<String> {
        match self.switches.lock().get(disk)? {
            SwitchRun::Stalled(cause) | SwitchRun::Postponed(cause) => Some(cause.clone()),
            SwitchRun::Working(_) | SwitchRun::Ended(_) => None,
        }
    }

    pub(crate) fn watch_switch(&self, order: &SwitchOrder) -> Result<SwitchState> {
        let known = self.switches.lock().get(&(order.vm, order.target.clone())).cloned();
        let postponed = match known {
            Some(SwitchRun::Working(progress)) => return Ok(SwitchState::Running(progress)),
            Some(SwitchRun::Stalled(cause)) => return Ok(SwitchState::Waiting(cause)),
            Some(SwitchRun::Ended(Some(cause))) => return Ok(SwitchState::Failed(cause)),
            Some(SwitchRun::Postponed(cause)) => Some(cause),
            // What has ended may be an earlier order's work.
            Some(SwitchRun::Ended(None)) | None => None,
        };
        let (has_journal, is_as_ordered) = self.hypervisor.switch_standing(order)?;
        Ok(match (has_journal, is_as_ordered) {
            (true, _) => postponed.map_or(SwitchState::Running(None), SwitchState::Waiting),
            (false, true) => SwitchState::Done,
            (false, false) => SwitchState::NotBegun,
        })
    }
}
