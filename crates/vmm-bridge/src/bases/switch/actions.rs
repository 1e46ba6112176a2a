//! Carries out the single steps of a change. Each can be taken again after a crash.

use backing::survey::CacheObstacle;
use backing::{Backing, Image, names};
use model::Bytes;
use virt::domain::Domain;
use virt::sys;

use super::observation::Observation;
use super::steps::{Role, Step};
use super::{FoldedRanges, Switch};
use crate::bases::headers::{self, are_same, image_of};
use crate::bases::hook::RelayedBases;
use crate::bases::{apparmor, overlays};
use crate::connection::block;
use crate::connection::session::Session;
use crate::error::{LibvirtError, Refusal};
use crate::xml::base_record::{BaseRecord, Goal, Journal};
use crate::xml::chain::{self, NewChain, RelayExport};
use crate::xml::definition::Definition;

const SNAPSHOT_FLAGS: u32 = sys::VIR_DOMAIN_SNAPSHOT_CREATE_DISK_ONLY
    | sys::VIR_DOMAIN_SNAPSHOT_CREATE_NO_METADATA
    | sys::VIR_DOMAIN_SNAPSHOT_CREATE_REUSE_EXT
    | sys::VIR_DOMAIN_SNAPSHOT_CREATE_ATOMIC;
/// Synchronous writes would damage the copy: see [`block::start_copy`].
const COPY_FLAGS: u32 = sys::VIR_DOMAIN_BLOCK_COPY_SHALLOW
    | sys::VIR_DOMAIN_BLOCK_COPY_REUSE_EXT
    | sys::VIR_DOMAIN_BLOCK_COPY_TRANSIENT_JOB;

impl Switch<'_> {
    pub(super) fn take(&mut self, step: Step, now: &Observation) -> Result<(), LibvirtError> {
        let folded = self.folded.take().filter(|_| now.live.is_some());
        match step {
            Step::WaitForJob | Step::Postpone => Ok(()),
            Step::Save => self.save_chain(now, &now.top()?),
            Step::Snapshot => self.snapshot(now),
            Step::Copy => self.copy(now),
            Step::Pivot => self.call(|_, domain, target| block::end_job(domain, target, true)),
            Step::Fold => self.fold(now, folded),
            Step::Commit => {
                self.remove_unused_overlay(now)?;
                let under = headers::under(&now.top()?, Some(&now.record.base))?;
                apparmor::allow_commit_into(self.vm, &under.ok_or(Refusal::ChangedByOthers)?.path)?;
                self.start_mirror(|domain, target| block::start_commit(domain, target, None))
            }
            Step::CommitStopped => self.commit_stopped(now),
            Step::FreezeStopped => self.freeze_stopped(now),
            Step::TurnToFreeze => {
                if now.role(&now.top()?) == Role::Second {
                    self.carry_digests(now, folded);
                }
                overlays::remove(&now.record.overlay().path)?;
                self.save(now, None, Some(Journal { goal: Goal::Freeze, ..now.journal.clone() }))
            }
            Step::Finish => self.finish(now),
            Step::Abandon => self.clean_up(now, Some(now.record.clone())),
        }
    }

    pub(super) fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Session, &Domain, &str) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T, LibvirtError> {
        let (vm, target) = (self.vm, self.target.to_owned());
        self.hypervisor.change(vm, move |session| call(session, &session.domain(vm)?, &target))
    }

    fn redefine(&self, now: &Observation, xml: String) -> Result<(), LibvirtError> {
        let before = now.saved_xml.clone();
        self.call(move |session, domain, _| session.redefine(domain, &before, &xml))
    }

    /// Writes the journal into the saved definition, with the disk's new chain if it has one.
    pub(super) fn save(
        &self,
        now: &Observation,
        chain: Option<&NewChain>,
        journal: Option<Journal>,
    ) -> Result<(), LibvirtError> {
        let record = BaseRecord { journal, ..now.record.clone() };
        let mut xml = BaseRecord::save(Some(&record), &now.saved_xml, self.target)?;
        if let Some(chain) = chain {
            // libvirt follows a later snapshot in the saved definition only if both spell the source alike.
            let saved_top = now.saved.links.first();
            let is_spelt_alike =
                now.current().links.first().map(|it| &it.source) == saved_top.map(|it| &it.source);
            let keeps_source =
                is_spelt_alike && saved_top.and_then(image_of).as_ref() == Some(&chain.top);
            xml = chain.write(&xml, self.target, keeps_source)?;
        }
        self.redefine(now, xml)
    }

    fn own_relay(&self) -> RelayExport {
        let socket = names::relay_socket(&self.hypervisor.settings().cache_folder, self.vm);
        RelayExport { socket, name: self.target.to_owned() }
    }

    /// The whole chain under `top`, with the relay in place of the base if `is_relayed`.
    fn chain(
        &self,
        now: &Observation,
        top: &Image,
        is_relayed: bool,
    ) -> Result<NewChain, LibvirtError> {
        let base = &now.record.base;
        let mut under = headers::chain(top, Some(base))?.split_off(1);
        let position = under.iter().position(|image| are_same(image, base)).filter(|_| is_relayed);
        under.truncate(position.unwrap_or(under.len()));
        Ok(NewChain {
            top: top.clone(),
            backing: Some((under, position.map(|_| self.own_relay()))),
        })
    }

    /// Makes the saved definition name `top`, over the base as the disk reads it now.
    fn save_chain(&self, now: &Observation, top: &Image) -> Result<(), LibvirtError> {
        let chain = self.chain(now, top, now.current().relay.is_some())?;
        self.save(now, Some(&chain), Some(now.journal.clone()))
    }

    fn capacity(&self) -> Result<u64, LibvirtError> {
        self.call(|_, domain, target| Ok(domain.block_info(target, 0)?.capacity))
    }

    fn live_xml<'o>(&self, now: &'o Observation) -> Result<&'o str, LibvirtError> {
        Ok(&now.live.as_ref().ok_or(Refusal::DefinitionChanged)?.0)
    }

    /// The saved definition names the overlay first. While that is empty, the VM could start on it and lose nothing.
    fn snapshot(&self, now: &Observation) -> Result<(), LibvirtError> {
        let [first, _] = now.temporary_overlays();
        let description = chain::snapshot_of(self.live_xml(now)?, self.target, &first)?;
        overlays::create(&first, &now.top()?, self.capacity()?)?;
        self.save_chain(now, &first)?;
        self.call(move |_, domain, _| {
            Ok(domain.create_snapshot_xml(&description, SNAPSHOT_FLAGS).map(drop)?)
        })
    }

    fn copy(&self, now: &Observation) -> Result<(), LibvirtError> {
        let goal = now.journal.goal;
        let under = headers::under(&now.top()?, None)?.ok_or(Refusal::ChangedByOthers)?;
        let [_, second] = now.temporary_overlays();
        let next_top = if under == now.record.base { now.record.overlay() } else { second };
        overlays::create(&next_top, &under, self.capacity()?)?;
        let is_relayed = matches!(goal, Goal::Attach | Goal::Freeze);
        let live = self.live_xml(now)?;
        if is_relayed {
            let RelayExport { socket, name } = self.own_relay();
            let relayed = RelayedBases::none_yet(socket, &Definition::parse(live)?);
            let mut relayed = relayed.ok_or(LibvirtError::NoSuchVm)?;
            relayed.bases.insert(name, headers::base(&now.record.base)?);
            self.host.serve(relayed).map_err(Refusal::Callback)?;
        }
        let destination =
            self.chain(now, &next_top, is_relayed)?.copy_destination(live, self.target)?;
        self.start_mirror(move |domain, target| {
            block::start_copy(domain, target, &destination, Bytes::ZERO, COPY_FLAGS)
        })
    }

    /// `None` where that is of no use or cannot be had. The whole image is then digested anew.
    fn ranges_to_fold(&self, now: &Observation) -> Option<FoldedRanges> {
        (now.journal.goal == Goal::Refresh).then_some(())?;
        let before = headers::base(&now.record.base).ok()?;
        Some(FoldedRanges {
            before,
            changed: overlays::written_ranges(&now.record.overlay()).ok()?,
        })
    }

    fn carry_digests(&self, now: &Observation, folded: Option<FoldedRanges>) {
        if let Some((folded, after)) = folded.zip(headers::base(&now.record.base).ok()) {
            self.host.carry_digests(folded.before, after, folded.changed);
        }
    }

    /// `earlier` is from an attempt that may have written a part of the overlay already.
    fn fold(
        &mut self,
        now: &Observation,
        earlier: Option<FoldedRanges>,
    ) -> Result<(), LibvirtError> {
        self.hypervisor.check_has_no_clones(&now.record.base)?;
        apparmor::allow_commit_into(self.vm, &now.record.base.path)?;
        self.folded = earlier.or_else(|| self.ranges_to_fold(now));
        let overlay = now.record.overlay().path.to_string_lossy().into_owned();
        self.call(move |_, domain, target| block::start_commit(domain, target, Some(&overlay)))
    }

    /// Kindred's overlay must be gone before the VM writes the image again, or the hook would take that for frozen.
    /// It is out of the chain once it is folded, or when a copy into it has broken off.
    fn remove_unused_overlay(&self, now: &Observation) -> Result<(), LibvirtError> {
        let (overlay, top) = (now.record.overlay(), now.top()?);
        let is_linked_clone = matches!(now.journal.goal, Goal::Attach | Goal::Detach);
        if is_linked_clone || headers::chain(&top, Some(&now.record.base))?.contains(&overlay) {
            return Ok(());
        }
        if now.journal.goal != Goal::Freeze {
            // The saved definition may still list it.
            self.save_chain(now, &top)?;
        }
        overlays::remove(&overlay.path)
    }

    fn commit_stopped(&self, now: &Observation) -> Result<(), LibvirtError> {
        let top = now.top()?;
        let under = headers::chain(&top, Some(&now.record.base))?.split_off(1);
        let target = under.first().ok_or(Refusal::ChangedByOthers)?;
        // A commit that an earlier run of the node has started may still be at work.
        if overlays::is_any_in_use(&[&top.path])? {
            return Err(CacheObstacle::OpenElsewhere.into());
        }
        let is_fold = now.role(&top) == Role::Overlay;
        if is_fold {
            self.hypervisor.check_has_no_clones(&now.record.base)?;
        }
        let folded = is_fold.then(|| self.ranges_to_fold(now)).flatten();
        if now.journal.goal == Goal::Freeze {
            self.remove_unused_overlay(now)?;
        }
        overlays::commit(&top, &under)?;
        if is_fold {
            overlays::copy_bitmaps(&top, target)?;
        }
        self.carry_digests(now, folded);
        self.save_chain(now, target)
    }

    /// Whether Kindred's overlay is there and has data.
    fn has_written_overlay(&self, now: &Observation) -> Result<bool, LibvirtError> {
        let overlay = now.record.overlay();
        // One whose making has broken off has no header.
        if !overlays::exists(&overlay.path)? || headers::header(&overlay).is_err() {
            return Ok(false);
        }
        Ok(overlays::written_ranges(&overlay).is_ok_and(|ranges| !ranges.is_empty()))
    }

    fn freeze_stopped(&self, now: &Observation) -> Result<(), LibvirtError> {
        let (overlay, image) = (now.record.overlay(), &now.record.base);
        // The VM may have run on it under a definition on another host.
        if self.has_written_overlay(now)? {
            return Err(CacheObstacle::FileInTheWay { path: overlay.path }.into());
        }
        overlays::create(&overlay, image, headers::header(image)?.size)?;
        self.save(now, Some(&self.chain(now, &overlay, true)?), Some(now.journal.clone()))
    }

    fn finish(&self, now: &Observation) -> Result<(), LibvirtError> {
        let top = now.top()?;
        let is_relayed = match now.live.is_some() || now.journal.is_undoing {
            true => now.current().relay.is_some(),
            false => matches!(now.journal.goal, Goal::Attach | Goal::Freeze),
        };
        let mut chain = self.chain(now, &top, is_relayed)?;
        let images = headers::chain(&top, Some(&now.record.base))?;
        if !is_relayed && self.do_headers_name_files(now, &images)? && !now.record.was_listed {
            chain.backing = None;
        }
        self.save(now, Some(&chain), Some(now.journal.clone()))?;

        // A VM that has started or stopped meanwhile may have taken the definition as it was before.
        let Some(then) = self.hypervisor.observe(self.vm, self.target)? else { return Ok(()) };
        if then.live.is_some() != now.live.is_some() || then.top()? != top {
            return Ok(());
        }
        let mut record = then.record.clone();
        record.is_frozen &= images.contains(&record.overlay());
        record.is_kept_out &= !is_relayed;
        let has_lost_overlay = then.record.is_frozen && !record.is_frozen;
        let was_folded = then.journal.goal != Goal::Freeze;
        if has_lost_overlay && (was_folded || !self.has_written_overlay(&then)?) {
            overlays::remove(&record.overlay().path)?;
        }
        if has_lost_overlay || then.journal.removes_digests && !is_relayed {
            // They may lie on storage that this host cannot write, and do no harm there.
            overlays::remove(&names::digests_of(&record.base.path)).ok();
        }
        if is_relayed {
            self.host.digest(headers::base(&record.base)?);
        }
        // A header that names the relay is corrected from the record, once the VM has stopped.
        let names_relay = headers::naming_relay(&then.saved)?.is_some();
        let is_needed = is_relayed || record.outlives_relay() || names_relay;
        self.clean_up(&then, is_needed.then_some(record))
    }

    /// Whether libvirt can find the chain by itself. It corrects a header that names the relay, if the VM is stopped.
    fn do_headers_name_files(
        &self,
        now: &Observation,
        images: &[Image],
    ) -> Result<bool, LibvirtError> {
        for image in images {
            match headers::backing(image)? {
                Backing::Relay if now.live.is_some() => return Ok(false),
                Backing::Relay => overlays::name_base(image, &now.record.base)?,
                _ => {}
            }
        }
        Ok(true)
    }

    /// Removes the temporary overlays, and then the journal.
    fn clean_up(&self, now: &Observation, record: Option<BaseRecord>) -> Result<(), LibvirtError> {
        let named: Vec<Image> = now.saved.links.iter().filter_map(image_of).collect();
        let by_headers =
            named.first().and_then(|top| headers::chain(top, Some(&now.record.base)).ok());
        for overlay in now.temporary_overlays() {
            if !named.iter().chain(by_headers.iter().flatten()).any(|image| *image == overlay) {
                overlays::remove(&overlay.path)?;
            }
        }
        if now.current().relay.is_none() {
            let RelayExport { socket, name } = self.own_relay();
            self.host.withdraw(&socket, self.vm, &name);
        }
        if now.live.is_some() {
            let record = record.clone();
            self.call(move |session, domain, target| {
                session.set_live_record(domain, target, record.as_ref())
            })?;
        }
        self.redefine(now, BaseRecord::save(record.as_ref(), &now.saved_xml, self.target)?)
    }
}
