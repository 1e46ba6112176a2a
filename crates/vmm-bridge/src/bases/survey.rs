//! Describes each disk for `kindred cache`: its files, how it is read, and what stands in the way of a change.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use backing::survey::{CacheObstacle, DiskSurvey, HostSurvey, OverlaySize, Route, SurveyedFile};
use backing::{Base, FileVersion, Format, Image, access, names};
use model::images::DiskObstacle;
use model::inventory::{Activity, Availability};
use model::{Bytes, VmId};
use virt::domain::Domain;

use super::clones::Clones;
use super::headers::{self, are_same, image_of, on_storage};
use super::overlays;
use crate::connection::block;
use crate::connection::hypervisor::{ALL_VMS, Hypervisor};
use crate::connection::session::{CURRENT_XML, Session, activity};
use crate::connection::stored_definitions::ManagedSave;
use crate::error::{LibvirtError, Refusal};
use crate::xml::base_record::BaseRecord;
use crate::xml::chain::DiskChain;
use crate::xml::pool::kind_and_folder;
use crate::xml::source::Source;

/// What libvirt has of a VM. Files are looked at afterwards, so that a mount that hangs holds no call up.
struct VmFacts {
    id: VmId,
    activity: Activity,
    current: Vec<DiskChain>,
    /// `None` if it is transient.
    saved: Option<Vec<DiskChain>>,
    has_managed_save: bool,
    /// What its disks wrote when its snapshots were taken.
    snapshot_tops: Vec<Source>,
    has_snapshots: bool,
    has_checkpoints: bool,
    is_on_xen: bool,
}

/// A disk's survey, with what only this host needs.
pub(super) struct SurveyedDisk {
    pub(super) survey: DiskSurvey,
    /// In the order of the survey's files.
    pub(super) images: Vec<Image>,
}

impl Session {
    fn vm_facts(&self, domain: &Domain) -> Result<VmFacts, LibvirtError> {
        let saved = match self.saved_xml(domain) {
            Err(LibvirtError::NotSaved) => None,
            xml => Some(DiskChain::all(&xml?)?),
        };
        let snapshots = self.snapshot_definitions(domain)?.into_iter();
        let drives = snapshots.flat_map(|(_, definition)| definition.drives);
        Ok(VmFacts {
            id: VmId(domain.uuid()?),
            activity: activity(domain)?,
            current: DiskChain::all(&domain.xml_desc(CURRENT_XML)?)?,
            saved,
            has_managed_save: !matches!(self.managed_save(domain)?, ManagedSave::Absent),
            snapshot_tops: drives.map(|drive| drive.source).collect(),
            has_snapshots: self.has_snapshots(domain),
            has_checkpoints: self.features.copies_disks && block::has_checkpoints(domain),
            is_on_xen: !self.features.copies_disks,
        })
    }
}

impl Hypervisor {
    /// With `finds_clones`, it also reads the header of every file in the pools and beside the full copies.
    /// It returns the bases that are behind the cache too.
    pub fn survey_disks(
        &self,
        finds_clones: bool,
    ) -> Result<(HostSurvey, Vec<Base>), LibvirtError> {
        let mut host = HostSurvey::default();
        let mut attached = HashSet::new();
        for (vm, facts) in self.read_each(self.vms(ALL_VMS)?, Session::vm_facts)? {
            match facts.map(|facts| self.survey_vm(&facts)) {
                Some(Ok(disks)) => {
                    for SurveyedDisk { survey, mut images } in disks {
                        // A base that is being folded into has no digests worth building.
                        if let (Route::Relay(position), None) = (survey.route, survey.under_way) {
                            attached.insert(images.swap_remove(position));
                        }
                        host.disks.push(survey);
                    }
                }
                _ => host.unread.push(vm),
            }
        }
        if finds_clones {
            self.add_clones(&mut host.disks);
        }
        Ok((host, attached.iter().flat_map(headers::base).collect()))
    }

    pub(super) fn survey_disk(&self, vm: VmId, target: &str) -> Result<SurveyedDisk, LibvirtError> {
        let facts = self.read(vm, move |session| session.vm_facts(&session.domain(vm)?))?;
        let disk = self.survey_vm(&facts)?.into_iter().find(|disk| disk.survey.target == target);
        Ok(disk.ok_or(Refusal::ChangedByOthers)?)
    }

    fn survey_vm(&self, facts: &VmFacts) -> Result<Vec<SurveyedDisk>, LibvirtError> {
        let is_busy = match facts.activity {
            Activity::Stopped => false,
            Activity::Migrating => true,
            _ => self.availability(facts.id)? != Availability::Free,
        };
        facts.current.iter().map(|disk| survey(facts, is_busy, disk)).collect()
    }

    fn find_clones(&self, images: &[&Path]) -> Result<Clones, LibvirtError> {
        let pools = self.pools().into_iter().filter_map(|pool| kind_and_folder(&pool.xml)?.1);
        let pools: Vec<PathBuf> = pools.filter(|folder| !folder.starts_with("/dev")).collect();
        Clones::find(images, &pools)
    }

    /// A command may reach a disk hours after its survey, so this is asked again before each fold.
    pub(super) fn check_has_no_clones(&self, image: &Image) -> Result<(), LibvirtError> {
        let real_path = describe(image, false)?.file.real_path;
        match self.find_clones(&[&image.path])?.other_than_ours(&image.path, &real_path) {
            Some(path) => Err(CacheObstacle::ImageUsedByFile { path }.into()),
            None => Ok(()),
        }
    }

    fn add_clones(&self, disks: &mut [DiskSurvey]) {
        let is_full_copy = |disk: &&mut DiskSurvey| {
            let has_one_image = disk.files.len() == 1 || disk.overlay.is_some();
            disk.is_writable && disk.obstacle.is_none() && has_one_image
        };
        let full_copies: Vec<&mut DiskSurvey> = disks.iter_mut().filter(is_full_copy).collect();
        let images: Vec<&Path> =
            full_copies.iter().filter_map(|it| Some(&*it.files.last()?.path)).collect();
        if images.is_empty() {
            return;
        }
        let clones = self.find_clones(&images);
        for disk in full_copies {
            let obstacle = match (&clones, disk.files.last()) {
                (Ok(clones), Some(image)) => clones
                    .other_than_ours(&image.path, &image.real_path)
                    .map(|path| CacheObstacle::ImageUsedByFile { path }),
                (Err(error), _) => Some(CacheObstacle::Unsurveyed { cause: error.to_string() }),
                (_, None) => None,
            };
            disk.freeze_obstacle = disk.freeze_obstacle.take().or(obstacle.clone());
            disk.fold_obstacle = disk.fold_obstacle.take().or(obstacle);
        }
    }
}

/// The disk's files from the top, as far as they are known, and why it cannot be changed if that follows from them.
fn files_of(
    disk: &DiskChain,
    record: Option<&BaseRecord>,
) -> Result<(Vec<Image>, Option<CacheObstacle>), LibvirtError> {
    let defined: Vec<Image> = disk.links.iter().filter_map(image_of).collect();
    if defined.len() < disk.links.len() {
        let has_other_format = disk.links.iter().any(|link| link.format.parse::<Format>().is_err());
        let other_format = CacheObstacle::Uncopyable { cause: DiskObstacle::UnsupportedFormat };
        return Ok((
            defined,
            Some(if has_other_format { other_format } else { CacheObstacle::NotAFile }),
        ));
    }
    let Some(top) = defined.first() else { return Ok((defined, Some(CacheObstacle::NotAFile))) };
    let named = match headers::chain(top, record.map(|record| &record.base)) {
        Ok(named) => named,
        Err(LibvirtError::Refused(refusal)) if matches!(*refusal, Refusal::Chain(_)) => {
            return Ok((
                defined,
                Some(CacheObstacle::UnreadableChain { cause: refusal.to_string() }),
            ));
        }
        Err(error) => return Err(error),
    };
    let agree = defined.len() <= named.len()
        && defined.iter().zip(&named).all(|(defined, named)| are_same(defined, named));
    let is_cut_short = disk.is_closed && disk.relay.is_none() && named.len() > defined.len();
    if !agree || is_cut_short {
        return Ok((defined, Some(CacheObstacle::PinnedElsewhere)));
    }
    Ok((named, None))
}

struct DescribedFile {
    file: SurveyedFile,
    /// The space that it takes.
    allocated: Bytes,
    length: Bytes,
}

fn describe(image: &Image, was_written: bool) -> Result<DescribedFile, LibvirtError> {
    let path = image.path.clone();
    let look =
        move || access::permitted(&path, || Ok((path.canonicalize()?, path.metadata()?))).ok();
    let (real_path, found) = on_storage(&image.path, look)?.unzip();
    let file = SurveyedFile {
        path: image.path.clone(),
        real_path: real_path.unwrap_or_else(|| image.path.clone()),
        is_raw: image.format == Format::Raw,
        is_write_protected: found.as_ref().is_some_and(|found| found.permissions().readonly()),
        was_written,
        version: found.as_ref().map(FileVersion::from),
    };
    let sectors = found.as_ref().map_or(0, MetadataExt::blocks);
    let length = found.map_or(0, |found| found.len());
    Ok(DescribedFile {
        file,
        allocated: Bytes::new(sectors.saturating_mul(512)),
        length: Bytes::new(length),
    })
}

/// Whether the VM wrote the disk's file at this position until it got an overlay.
fn was_written(facts: &VmFacts, disk: &DiskChain, position: usize, image: &Image) -> bool {
    let index = |position: usize| disk.links.get(position)?.index;
    // At a start, libvirt numbers a chain from the top. An overlay with a higher number came later.
    let got_overlay_since = position.checked_sub(1).and_then(index).zip(index(position));
    let is_named = |source: &Source| {
        let is_link = disk.links.get(position).is_some_and(|link| link.source == *source);
        is_link || *source == Source::File(image.path.clone())
    };
    got_overlay_since.is_some_and(|(above, own)| above > own)
        || facts.snapshot_tops.iter().any(is_named)
}

fn survey(facts: &VmFacts, is_busy: bool, disk: &DiskChain) -> Result<SurveyedDisk, LibvirtError> {
    let target = &disk.drive.target;
    let saved = facts.saved.iter().flatten().find(|saved| saved.drive.target == *target);
    let record = saved.and_then(|saved| saved.record.as_ref()).or(disk.record.as_ref());
    // The running VM keeps a journal that its saved definition has lost.
    let record = [record, disk.record.as_ref()]
        .into_iter()
        .flatten()
        .find(|it| it.journal.is_some())
        .or(record);
    let own_record = record.filter(|record| record.vm == facts.id);
    let (images, chain_obstacle) = files_of(disk, record)?;
    let described = images
        .iter()
        .enumerate()
        .map(|(position, image)| describe(image, was_written(facts, disk, position, image)));
    let described: Vec<DescribedFile> = described.collect::<Result<_, _>>()?;

    let is_named_image = disk.links.iter().any(|link| link.source.cache_owner().is_some());
    let route = match disk.relay {
        _ if is_named_image => Route::NamedImage,
        Some(_) if images.len() > disk.links.len() => Route::Relay(disk.links.len()),
        _ => Route::Direct,
    };
    let is_frozen = record.is_some_and(|record| record.is_frozen && record.has_overlay_in(&images));
    let overlay =
        described.last_chunk().filter(|_| is_frozen).map(|[overlay, image]| OverlaySize {
            overlay_bytes: overlay.allocated,
            image_bytes: image.allocated,
            is_written: overlay.length > overlays::EMPTY_LENGTH,
        });

    let other_at_next_start = saved.is_none_or(|saved| {
        let tops = [saved, disk].map(|chain| chain.links.first().and_then(image_of));
        let are_tops_same = matches!(&tops, [Some(saved), Some(live)] if are_same(saved, live));
        !are_tops_same || saved.relay.is_some() != disk.relay.is_some()
    });
    // After its disks were renamed, the VM reads by the old names until it is started again.
    let is_export_taken = facts.current.iter().any(|other| {
        other.drive.target != *target && other.relay.as_ref().is_some_and(|it| it.name == *target)
    });
    let is_vm_in_change = facts
        .saved
        .iter()
        .flatten()
        .filter_map(|it| it.record.as_ref())
        .any(|it| it.journal.is_some());
    let has_empty_relay =
        facts.activity != Activity::Stopped && disk.relay.is_some() && route == Route::Direct;
    let is_attached_at_next_start =
        disk.relay.is_none() && saved.is_some_and(|saved| saved.relay.is_some());
    let is_special = disk.links.iter().any(|link| link.is_special);
    let uncopyable =
        disk.drive.obstacle.clone().or(is_special.then_some(DiskObstacle::NeedsSecret));
    let obstacles = [
        is_named_image.then_some(CacheObstacle::NamedImage),
        facts.is_on_xen.then_some(CacheObstacle::Xen),
        (is_busy || is_vm_in_change).then_some(CacheObstacle::Busy),
        uncopyable.map(|cause| CacheObstacle::Uncopyable { cause }),
        chain_obstacle,
        facts.saved.is_none().then_some(CacheObstacle::TransientVm),
        facts.has_managed_save.then_some(CacheObstacle::ManagedSave),
        has_empty_relay.then_some(CacheObstacle::EmptyRelay),
        is_attached_at_next_start.then_some(CacheObstacle::AttachedAtNextStart),
        (other_at_next_start || is_export_taken).then_some(CacheObstacle::OtherImageAtNextStart),
    ];
    let mut survey = DiskSurvey {
        vm: facts.id,
        target: target.clone(),
        is_writable: disk.drive.is_writable && !disk.drive.is_removable,
        files: described.into_iter().map(|it| it.file).collect(),
        route,
        has_unused_relay: has_empty_relay || is_attached_at_next_start,
        overlay,
        under_way: own_record.and_then(BaseRecord::under_way),
        wait_cause: None,
        is_kept_out: own_record.is_some_and(|record| record.is_kept_out),
        obstacle: obstacles.into_iter().flatten().next(),
        freeze_obstacle: None,
        fold_obstacle: None,
        digests: None,
    };
    if survey.is_writable && survey.obstacle.is_none() {
        add_obstacles_of_files(&mut survey, facts, &images)?;
    }
    Ok(SurveyedDisk { survey, images })
}

fn add_obstacles_of_files(
    survey: &mut DiskSurvey,
    facts: &VmFacts,
    images: &[Image],
) -> Result<(), LibvirtError> {
    let (Some(top), Some(bottom)) = (images.first(), images.last()) else { return Ok(()) };
    let first_existing = |paths: Vec<PathBuf>| {
        let find = move || paths.into_iter().find(|path| access::exists(path).unwrap_or(false));
        on_storage(&top.path, find)
            .map(|path| path.map(|path| CacheObstacle::FileInTheWay { path }))
    };
    let written = top.path.clone();
    let is_open = || on_storage(&top.path, move || overlays::is_in_use(&written).unwrap_or(false));
    let image = top.path.clone();
    let unnamed = on_storage(&top.path, move || overlays::over(&image))?;
    survey.obstacle = match facts.activity {
        _ if let Some(path) = unnamed => Some(CacheObstacle::NewerData { path }),
        Activity::Stopped if is_open()? => Some(CacheObstacle::OpenElsewhere),
        _ => first_existing(names::temporary_overlays(&top.path).into())?,
    };

    let is_frozen = survey.overlay.is_some();
    if images.len() > 1 && !is_frozen {
        return Ok(());
    }
    let header = headers::header(top)?;
    let snapshots =
        (facts.has_snapshots || header.has_snapshots).then_some(CacheObstacle::Snapshots);
    let checkpoints =
        (facts.has_checkpoints || header.has_bitmaps).then_some(CacheObstacle::Checkpoints);
    let is_special = header.is_encrypted || header.has_data_file;
    let special =
        is_special.then_some(CacheObstacle::Uncopyable { cause: DiskObstacle::SliceOrDataFile });
    if is_frozen {
        let under_snapshot = (images.len() > 2).then_some(CacheObstacle::UnderSnapshot);
        // A raw image has no room for a checkpoint's bitmap.
        let lost_checkpoints = checkpoints.clone().filter(|_| bottom.format == Format::Raw);
        survey.fold_obstacle = under_snapshot.or(snapshots).or(lost_checkpoints);
        survey.freeze_obstacle = survey.fold_obstacle.clone().or(checkpoints);
    } else {
        let in_the_way = first_existing(vec![names::overlay_of(&top.path)])?;
        survey.freeze_obstacle = special.or(snapshots).or(checkpoints).or(in_the_way);
    }
    Ok(())
}
