//! Keeps the definitions of attached disks in step with their images, after others have cloned, copied or remade them.
//!
//! A VM reads the right data without this, because the hook goes by the headers. This gives a clone its own socket, and
//! keeps the record true, by which Kindred knows what a VM needs of another host.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use backing::{Base, names};
use model::inventory::{Activity, Availability};
use model::{VmId, VmName};
use virt::domain::Domain;

use super::headers::{self, Expected, image_of};
use super::overlays;
use crate::connection::hypervisor::{ALL_VMS, Hypervisor};
use crate::connection::session::{CURRENT_XML, SAVED_XML, Session, activity, set_live_metadata};
use crate::error::LibvirtError;
use crate::xml::base_record::BaseRecord;
use crate::xml::chain::{DiskChain, NewChain, RelayExport};
use crate::xml::definition::Definition;
use crate::xml::pause_record;

/// An overlay that is being made anew names no backing file for a moment. One that names none for so long is whole.
const SETTLING_TIME: Duration = Duration::from_secs(2);

/// What one pass has found.
#[derive(Default)]
pub struct BaseFindings {
    /// The disks whose attach, refresh or detach has begun and not ended.
    pub unfinished: Vec<(VmId, String)>,
    /// Whether a VM must soon be looked at again.
    pub has_doubts: bool,
    /// The VMs that an earlier run of the node had left paused.
    pub resumed: Vec<VmId>,
    pub corrected: Vec<VmName>,
    pub failures: Vec<(VmName, LibvirtError)>,
    /// The bases of the VMs that were looked at.
    pub bases: Vec<Base>,
    /// The VMs that have a QEMU here, or may have. One that is just starting can be missing.
    pub active: Vec<VmId>,
}

/// Remembers each VM's disks, so that a pass after an event reads the files only of those that have changed.
#[derive(Default)]
pub struct BaseReview {
    known: HashMap<VmId, (Vec<DiskChain>, Option<Vec<DiskChain>>)>,
    /// Since when an attached disk of each VM has named no backing file.
    baseless_since: HashMap<VmId, Instant>,
}

struct Definitions {
    activity: Activity,
    saved_xml: String,
    saved: Vec<DiskChain>,
    /// `None` unless it runs.
    live: Option<Vec<DiskChain>>,
    has_pause_record: bool,
}

impl Session {
    fn chains(&self, domain: &Domain) -> Result<Definitions, LibvirtError> {
        let saved_xml = domain.xml_desc(SAVED_XML)?;
        let live = domain.is_active()?.then(|| domain.xml_desc(CURRENT_XML)).transpose()?;
        Ok(Definitions {
            activity: activity(domain)?,
            saved: if domain.is_persistent()? { DiskChain::all(&saved_xml)? } else { Vec::new() },
            live: live.as_deref().map(DiskChain::all).transpose()?,
            has_pause_record: live
                .as_deref()
                .map(pause_record::target)
                .transpose()?
                .flatten()
                .is_some(),
            saved_xml,
        })
    }

    /// The live definition has the journal as it began, in case somebody replaces the saved one.
    pub(super) fn set_live_record(
        &self,
        domain: &Domain,
        target: &str,
        record: Option<&BaseRecord>,
    ) -> Result<(), LibvirtError> {
        let element = record.map(BaseRecord::bare_element);
        set_live_metadata(domain, &BaseRecord::namespace(target), element.as_deref())
    }
}

impl BaseReview {
    /// The next pass looks at the files of every VM.
    pub fn forget(&mut self) {
        self.known.clear();
    }

    pub fn run(&mut self, hypervisor: &Hypervisor) -> Result<BaseFindings, LibvirtError> {
        let mut findings = BaseFindings::default();
        let mut known = HashMap::new();
        let baseless_before = std::mem::take(&mut self.baseless_since);
        for (vm, definitions) in hypervisor.read_each(hypervisor.vms(ALL_VMS)?, Session::chains)? {
            if definitions.as_ref().is_none_or(|it| it.activity != Activity::Stopped) {
                findings.active.push(vm);
            }
            let Some(definitions) = definitions.filter(|it| it.activity != Activity::Migrating)
            else {
                continue;
            };
            if definitions.has_pause_record {
                // After a failure the record stays, and the next pass tries again.
                findings.has_doubts = true;
                if hypervisor.end_stray_pause(vm).unwrap_or(false) {
                    findings.resumed.push(vm);
                }
            }
            let mut disks = definitions.saved.iter().chain(definitions.live.iter().flatten());
            let in_change = disks.find(|disk| {
                disk.record
                    .as_ref()
                    .is_some_and(|record| record.vm == vm && record.journal.is_some())
            });
            if let Some(disk) = in_change {
                findings.unfinished.push((vm, disk.drive.target.clone()));
                continue;
            }
            let disks = (definitions.saved.clone(), definitions.live.clone());
            let is_ours = |disk: &DiskChain| disk.relay.is_some() || disk.record.is_some();
            let is_news = self.known.get(&vm) != Some(&disks);
            if is_news && disks.0.iter().chain(disks.1.iter().flatten()).any(is_ours) {
                let Some(name) = Definition::parse(&definitions.saved_xml)?.name else { continue };
                let since = baseless_before.get(&vm).copied().unwrap_or_else(Instant::now);
                let has_settled = since.elapsed() >= SETTLING_TIME;
                match hypervisor.correct_bases(vm, &definitions, has_settled, &mut findings.bases) {
                    Ok(Outcome::Right) => {}
                    Ok(Outcome::Corrected) => findings.corrected.push(name),
                    Ok(Outcome::Postponed) => continue,
                    Ok(Outcome::Baseless) => {
                        self.baseless_since.insert(vm, since);
                        findings.has_doubts = true;
                        continue;
                    }
                    Err(error) => findings.failures.push((name, error)),
                }
            }
            known.insert(vm, disks);
        }
        self.known = known;
        Ok(findings)
    }
}

enum Outcome {
    Right,
    Corrected,
    Postponed,
    /// A disk of its own would lose its relay, but its overlay may be just being made.
    Baseless,
}

/// The record that the disk should have, given what its relay must serve.
fn true_record(
    vm: VmId,
    disk: &DiskChain,
    expected: Option<&Expected>,
) -> Result<Option<BaseRecord>, LibvirtError> {
    let base = match (expected, &disk.record) {
        (Some(Expected::Base(base)), _) => base.clone(),
        (Some(Expected::Unknown) | None, Some(record)) => record.base.clone(),
        _ => return Ok(None),
    };
    let mut record = BaseRecord::new(vm, base);
    let old = disk.record.as_ref();
    // A disk that was given another target has left its record behind.
    let may_be_frozen = old.is_some_and(|old| old.is_frozen) || disk.relay.is_some();
    let top = disk.links.first().and_then(image_of).filter(|_| may_be_frozen);
    let chain = top.map(|top| headers::chain(&top, Some(&record.base))).transpose()?;
    record.is_frozen = chain.is_some_and(|chain| record.has_overlay_in(&chain));
    record.is_kept_out =
        old.is_some_and(|old| old.is_kept_out && old.vm == vm) && disk.relay.is_none();
    record.was_listed = old.is_some_and(|old| old.was_listed);
    let is_needed = disk.relay.is_some() || record.outlives_relay();
    Ok((is_needed || headers::naming_relay(disk)?.is_some()).then_some(record))
}

fn expected_if_relayed(disk: &DiskChain) -> Result<Option<Expected>, LibvirtError> {
    disk.relay.as_ref().map(|_| headers::expected(disk)).transpose()
}

/// The saved definition with the disk's own socket and export, or with no relay if its files have no use for one.
fn with_true_chain(
    xml: &str,
    vm: VmId,
    disk: &DiskChain,
    expected: Option<&Expected>,
) -> Result<String, LibvirtError> {
    let mut files = disk.links.iter().filter_map(image_of);
    let (Some(relay), Some(top)) = (&disk.relay, files.next()) else { return Ok(xml.to_owned()) };
    let backing = match expected {
        Some(Expected::Nothing | Expected::BrokenAt(_)) => None,
        Some(Expected::Base(_))
            if names::relay_owner(&relay.socket) != Some(vm) || relay.name != disk.drive.target =>
        {
            let socket = names::relay_socket(relay.socket.parent().unwrap_or(&relay.socket), vm);
            Some((files.collect(), Some(RelayExport { socket, name: disk.drive.target.clone() })))
        }
        _ => return Ok(xml.to_owned()),
    };
    Ok(NewChain { top, backing }.write(xml, &disk.drive.target, true)?)
}

impl Hypervisor {
    fn correct_bases(
        &self,
        vm: VmId,
        Definitions { activity, saved_xml, saved, live, .. }: &Definitions,
        has_settled: bool,
        bases: &mut Vec<Base>,
    ) -> Result<Outcome, LibvirtError> {
        let mut xml = saved_xml.clone();
        for disk in saved {
            let expected = expected_if_relayed(disk)?;
            // A clone's record is its original's, and its copy was made before it was defined.
            let is_own = disk.record.as_ref().is_some_and(|record| record.vm == vm);
            if is_own && expected == Some(Expected::Nothing) && !has_settled {
                return Ok(Outcome::Baseless);
            }
            xml = with_true_chain(&xml, vm, disk, expected.as_ref())?;
            // libvirt names the relay in the header of a shallow copy, and no tool could follow that.
            if let Some(BaseRecord { base, .. }) = disk.record.clone()
                && *activity == Activity::Stopped
                && let Some(overlay) = headers::naming_relay(disk)?
            {
                let path = overlay.path.clone();
                headers::on_storage(&path, move || overlays::name_base(&overlay, &base))??;
            }
            let record = true_record(vm, disk, expected.as_ref())?;
            if record != disk.record {
                xml = BaseRecord::save(record.as_ref(), &xml, &disk.drive.target)?;
            }
            if let Some(Expected::Base(base)) = expected {
                bases.push(headers::base(&base)?);
            }
        }
        let mut live_records = Vec::new();
        for disk in live.iter().flatten() {
            let record = true_record(vm, disk, expected_if_relayed(disk)?.as_ref())?;
            if record != disk.record {
                live_records.push((disk.drive.target.clone(), record));
            }
        }
        if xml == *saved_xml && live_records.is_empty() {
            return Ok(Outcome::Right);
        }
        // Defining a VM just as a migration takes it away would leave it on both hosts.
        if self.availability(vm)? != Availability::Free {
            return Ok(Outcome::Postponed);
        }
        let before = saved_xml.clone();
        self.change(vm, move |session| {
            let domain = session.domain(vm)?;
            if xml != before {
                session.redefine(&domain, &before, &xml)?;
            }
            let mut records = live_records.iter();
            records
                .try_for_each(|(target, it)| session.set_live_record(&domain, target, it.as_ref()))
        })?;
        Ok(Outcome::Corrected)
    }
}
