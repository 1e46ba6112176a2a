//! What libvirt shows of a disk that is being changed.

use backing::{Image, names};
use model::VmId;
use model::inventory::{Activity, Availability, JobKind, Progress};

use super::steps::{Job, Role, Situation};
use crate::bases::headers::image_of;
use crate::connection::block;
use crate::connection::hypervisor::Hypervisor;
use crate::connection::session::{CURRENT_XML, activity};
use crate::connection::stored_definitions::ManagedSave;
use crate::error::{LibvirtError, Refusal};
use crate::xml::base_record::{BaseRecord, Goal, Journal};
use crate::xml::chain::{DiskChain, Link};
use crate::xml::source::Source;

pub(super) struct Observation {
    pub(super) saved_xml: String,
    pub(super) saved: DiskChain,
    /// `None` unless the VM runs.
    pub(super) live: Option<(String, DiskChain)>,
    /// Without the journal.
    pub(super) record: BaseRecord,
    pub(super) journal: Journal,
    /// False if somebody has replaced the saved definition, so that only the running VM has the journal.
    pub(super) is_journal_saved: bool,
    /// Of the disk's block job.
    pub(super) progress: Option<Progress>,
    is_occupied: bool,
}

impl Hypervisor {
    /// `None` once the disk has no journal.
    pub(super) fn observe(
        &self,
        vm: VmId,
        target: &str,
    ) -> Result<Option<Observation>, LibvirtError> {
        let availability = self.availability(vm)?;
        if !matches!(availability, Availability::Free | Availability::Job(JobKind::BlockJob)) {
            return Err(backing::survey::CacheObstacle::Busy.into());
        }
        let target = target.to_owned();
        // This goes in the lane of changes, so that nothing is judged while an earlier call may still take effect.
        self.change(vm, move |session| {
            let domain = session.domain(vm)?;
            // Asking for the job waits for any call that libvirt is still carrying out, so it comes first.
            let progress = block::progress(&domain, &target);
            let activity = activity(&domain)?;
            let is_running = activity != Activity::Stopped;
            let live_xml = domain.xml_desc(CURRENT_XML)?;
            let saved_xml = session.saved_xml(&domain)?;
            let Some(saved) = DiskChain::find(&saved_xml, &target)? else { return Ok(None) };
            if domain.is_active()? != is_running {
                return Err(Refusal::DefinitionChanged.into());
            }
            // A disk that was unplugged from the running VM is as good as that of a stopped one.
            let live = DiskChain::find(&live_xml, &target)?.filter(|_| is_running);
            let with_journal = |disk: &DiskChain| {
                let mut record = disk.record.clone().filter(|record| record.vm == vm)?;
                record.journal.take().map(|journal| (record, journal))
            };
            let is_journal_saved = with_journal(&saved).is_some();
            let found = with_journal(&saved).or_else(|| with_journal(live.as_ref()?));
            let Some((record, journal)) = found else { return Ok(None) };
            let has_save = !matches!(session.managed_save(&domain)?, ManagedSave::Absent);
            Ok(Some(Observation {
                progress: if live.is_some() { progress? } else { None },
                live: live.map(|live| (live_xml, live)),
                saved_xml,
                saved,
                record,
                journal,
                is_journal_saved,
                is_occupied: has_save || activity == Activity::Migrating,
            }))
        })
    }
}

impl Observation {
    pub(super) fn current(&self) -> &DiskChain {
        self.live.as_ref().map_or(&self.saved, |(_, live)| live)
    }

    pub(super) fn top(&self) -> Result<Image, LibvirtError> {
        Ok(self.current().links.first().and_then(image_of).ok_or(Refusal::ChangedByOthers)?)
    }

    pub(super) fn temporary_overlays(&self) -> [Image; 2] {
        names::temporary_overlays(&self.journal.top.path).map(Image::qcow2)
    }

    pub(super) fn role(&self, image: &Image) -> Role {
        let [first, second] = self.temporary_overlays();
        let is_full_copy = !matches!(self.journal.goal, Goal::Attach | Goal::Detach);
        match &image.path {
            path if *path == first.path => Role::First,
            path if *path == second.path => Role::Second,
            path if is_full_copy && *path == self.record.overlay().path => Role::Overlay,
            path if is_full_copy && *path == self.record.base.path => Role::Image,
            path if *path == self.journal.top.path => Role::Own,
            _ => Role::Other,
        }
    }

    fn link_role(&self, link: &Link) -> Role {
        image_of(link).map_or(Role::Other, |image| self.role(&image))
    }

    fn job(&self, top: Role) -> Option<Job> {
        let mirror = self.live.as_ref().and_then(|(_, live)| live.drive.mirror.as_ref());
        let is_ours = matches!(top, Role::First | Role::Second)
            && mirror.is_none_or(|mirror| match &mirror.source {
                Some(Source::File(path)) => self.role(&Image::qcow2(path.clone())) != Role::Other,
                // An active commit names the layer as libvirt has it, which may be a volume.
                source => source.as_ref() == self.current().links.get(1).map(|link| &link.source),
            });
        match (mirror, self.progress) {
            _ if self.is_occupied => Some(Job::Foreign),
            (None, None) => None,
            _ if !is_ours => Some(Job::Foreign),
            _ => Some(Job::Ours { is_ready: mirror.is_some_and(|mirror| mirror.is_ready) }),
        }
    }

    pub(super) fn situation(&self) -> Situation {
        let mut roles = self.current().links.iter().map(|link| self.link_role(link));
        let top = roles.next().unwrap_or(Role::Other);
        Situation {
            is_running: self.live.is_some(),
            job: self.job(top),
            top,
            under: roles.collect(),
            is_relayed: self.current().relay.is_some(),
            saved_top: self.saved.links.first().map_or(Role::Other, |link| self.link_role(link)),
        }
    }
}
