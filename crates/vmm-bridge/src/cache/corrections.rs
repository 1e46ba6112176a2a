//! Keeps saved definitions right after others have copied or changed them, and finds what only an operator can put right.

use std::path::Path;

use model::inventory::{Activity, Availability, vm_socket};
use model::text::printable;
use model::{VmId, VmName};
use virt::domain::Domain;

use super::pinned_chain::{PinnedChain, WrongBase, check_backing_chains};
use crate::connection::hypervisor::{ALL_VMS, Hypervisor};
use crate::connection::session::{CURRENT_XML, SAVED_XML, Session, activity, read_definition};
use crate::error::LibvirtError;
use crate::xml::attach_record::AttachRecord;
use crate::xml::definition::Definition;
use crate::xml::edit;
use crate::xml::error::EditError;
use crate::xml::source::Source;

/// A change that a saved definition needs.
#[derive(Debug, Clone, PartialEq)]
pub enum Correction {
    /// It named the socket of the VM that it was copied from.
    OwnSocket,
    /// The disk does not read through the cache any more, and gets its own driver settings back.
    LeftTheCache { disk: String },
    /// virt-clone has copied the whole chain into one image. The base would show through where that has zeroes.
    Flattened { disk: String },
    /// Release 0.1.0 did not record the pin. It is recorded now, while the overlay's header still agrees with it. Later it
    /// could not be told from an operator's override.
    PinRecorded { disk: String },
}

/// What came of one VM's corrections.
#[derive(Debug)]
pub struct CorrectionReport {
    pub vm: VmName,
    pub outcome: Result<Vec<Correction>, LibvirtError>,
}

/// A way in which a VM would lose writes or read wrong data.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum DefinitionProblem {
    #[error(transparent)]
    WrongBase(#[from] WrongBase),
    #[error(
        "{vm} will start from its managed save and write disk {} to {}, but from the start after that to {}. Unless both are the same file, take back the last `kindred cache attach` or `detach` before you start it",
        printable(.disk), printable(.in_save), printable(.defined)
    )]
    SaveOnOtherSource { vm: VmName, disk: String, in_save: String, defined: String },
}

/// What libvirt has of a VM. Files are looked at afterwards, so that a mount that hangs holds no call up.
struct Definitions {
    saved: String,
    /// `None` unless it runs.
    live: Option<Definition>,
    managed_save: Option<Definition>,
}

impl Session {
    /// `None` for a VM that has no saved definition, or is on its way to or from another host.
    fn definitions(&self, domain: &Domain) -> Result<Option<Definitions>, LibvirtError> {
        if !domain.is_persistent()? || activity(domain)? == Activity::Migrating {
            return Ok(None);
        }
        Ok(Some(Definitions {
            saved: domain.xml_desc(SAVED_XML)?,
            live: domain.is_active()?.then(|| read_definition(domain, CURRENT_XML)).transpose()?,
            managed_save: self.managed_save(domain)?.definition(),
        }))
    }
}

impl Hypervisor {
    /// Corrects the saved definitions that need it, and notes those for [`Hypervisor::definition_problems`].
    /// A VM that is busy is left for a later call.
    pub fn correct_definitions(&self) -> Result<Vec<CorrectionReport>, LibvirtError> {
        let mut corrected = Vec::new();
        let mut with_problems = Vec::new();
        for (vm, answer) in self.read_each(self.vms(ALL_VMS)?, Session::definitions)? {
            let Some(mut definitions) = answer.flatten() else { continue };
            let Some(name) = Definition::parse(&definitions.saved)?.name else { continue };
            let outcome = self.correct(vm, &mut definitions);
            if !outcome.as_ref().is_ok_and(Vec::is_empty) {
                corrected.push(CorrectionReport { vm: name, outcome });
            }
            if definitions.problem().is_some() {
                with_problems.push(vm);
            }
        }
        *self.last_known.vms_with_problems.lock() = with_problems;
        Ok(corrected)
    }

    fn correct(
        &self,
        vm: VmId,
        definitions: &mut Definitions,
    ) -> Result<Vec<Correction>, LibvirtError> {
        let (after, corrections) = definitions.corrected(vm, &self.settings().cache_folder)?;
        // Defining a VM just as a migration takes it away would leave it on both hosts.
        if corrections.is_empty() || self.availability(vm)? != Availability::Free {
            return Ok(Vec::new());
        }
        let before = definitions.saved.clone();
        let xml = after.clone();
        self.change(vm, move |session| session.redefine(&session.domain(vm)?, &before, &xml))?;
        definitions.saved = after;
        Ok(corrections)
    }

    /// The problems that [`Hypervisor::correct_definitions`] last found, and that are still there.
    pub fn definition_problems(&self) -> Vec<DefinitionProblem> {
        let vms = self.last_known.vms_with_problems.lock().clone();
        let answers = self.read_each(vms, Session::definitions).unwrap_or_default();
        answers.into_iter().filter_map(|(_, definitions)| definitions??.problem()).collect()
    }
}

/// Any cache counts, so that a node with the wrong `cache_socket` removes no disk's attach record.
fn names_a_cache(definition: &Definition, target: &str) -> bool {
    definition.chain(target).any(|layer| layer.source.cache_owner().is_some())
}

impl Definitions {
    fn corrected(
        &self,
        vm: VmId,
        cache_folder: &Path,
    ) -> Result<(String, Vec<Correction>), LibvirtError> {
        let mut xml = with_own_socket(&self.saved, vm, cache_folder)?;
        let mut corrections = Vec::new();
        if xml != self.saved {
            corrections.push(Correction::OwnSocket);
        }
        let saved = Definition::parse(&xml)?;
        for (disk, record) in AttachRecord::all(&xml) {
            if names_a_cache(&saved, &disk) {
                corrections.extend(correct_pin(&mut xml, vm, disk, record)?);
                continue;
            }
            // The overlay's header may lead to the cache, which only the running VM shows.
            let is_cached_live = self.live.as_ref().is_some_and(|live| names_a_cache(live, &disk));
            if !is_cached_live {
                xml = edit::clear_attachment(&xml, &disk, 0, &record)?;
                corrections.push(Correction::LeftTheCache { disk });
            }
        }
        Ok((xml, corrections))
    }

    fn problem(&self) -> Option<DefinitionProblem> {
        let wrong_base = check_backing_chains(&self.saved).err().map(DefinitionProblem::from);
        wrong_base.or_else(|| self.save_on_other_source())
    }

    fn save_on_other_source(&self) -> Option<DefinitionProblem> {
        let save = self.managed_save.as_ref()?;
        let saved = Definition::parse(&self.saved).ok()?;
        save.drives.iter().filter(|drive| drive.is_writable).find_map(|drive| {
            let defined = &saved.chain(&drive.target).next()?.source;
            if defined.cache_owner().is_some() == drive.source.cache_owner().is_some() {
                return None;
            }
            Some(DefinitionProblem::SaveOnOtherSource {
                vm: saved.name.clone()?,
                disk: drive.target.clone(),
                in_save: drive.source.to_string(),
                defined: defined.to_string(),
            })
        })
    }
}

fn correct_pin(
    xml: &mut String,
    vm: VmId,
    disk: String,
    mut record: AttachRecord,
) -> Result<Option<Correction>, EditError> {
    let Some(origin) = record.origin.as_mut() else { return Ok(None) };
    let Some(PinnedChain { removable_layers, mismatch }) = PinnedChain::inspect(xml, &disk, origin)
    else {
        return Ok(None);
    };
    match (origin.pinned_layers, mismatch) {
        // Only a clone is corrected. If a VM's own image has lost its backing file, only its operator knows why.
        (Some(_), Some(mismatch)) if mismatch.named.is_none() && origin.vm != Some(vm) => {
            *xml = edit::clear_attachment(xml, &disk, removable_layers, &record)?;
            Ok(Some(Correction::Flattened { disk }))
        }
        (None, None) if removable_layers > 0 => {
            origin.vm = Some(vm);
            origin.pinned_layers = Some(removable_layers);
            *xml = record.save(xml, &disk)?;
            Ok(Some(Correction::PinRecorded { disk }))
        }
        _ => Ok(None),
    }
}

/// The definition with its VM's own socket or devices, wherever it names those of another.
pub(crate) fn with_own_socket(
    xml: &str,
    vm: VmId,
    cache_folder: &Path,
) -> Result<String, EditError> {
    let layers = Definition::parse(xml)?.layers;
    let mut xml = xml.to_owned();
    for layer in layers {
        if layer.source.owner_in(cache_folder).is_none_or(|owner| owner == vm) {
            continue;
        }
        let name = layer.source.name();
        let own = match layer.source {
            Source::CacheDevice { .. } => Source::CacheDevice { vm, name },
            _ => Source::Socket { path: vm_socket(cache_folder, vm), name },
        };
        xml = edit::replace_layer(&xml, &layer.target, &layer.source, &own)?;
        // Release 0.1.0 did not record the image. A copy may have been given another, and must not go back to the
        // file that the first VM writes.
        if !layer.read_only
            && let Some(mut record) = AttachRecord::of(&xml, &layer.target)
            && let Some(origin) = record.origin.as_mut().filter(|origin| origin.image.is_none())
        {
            origin.image = origin.source().map(|source| source.file_name());
            xml = record.save(&xml, &layer.target)?;
        }
    }
    Ok(xml)
}
