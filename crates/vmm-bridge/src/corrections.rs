//! Keeps saved definitions right after others have copied or changed them, and finds what only an operator can put right.

use std::path::Path;

use model::inventory::{Activity, Availability, vm_socket};
use model::text::printable;
use model::{VmId, VmName};
use virt::domain::Domain;

use crate::cached_disks::SAVED;
use crate::pinned_chain::{Pin, WrongBase, check_before_start};
use crate::session::{Session, activity, definition};
use crate::storage::Source;
use crate::way_back::WayBack;
use crate::{Definition, Hypervisor, LibvirtError, rewiring};

/// A change that a saved definition needs.
#[derive(Debug, Clone, PartialEq)]
pub enum Correction {
    /// It named the socket of the VM that it was copied from.
    OwnSocket,
    /// The disk does not read through the cache any more, and gets its own driver settings back.
    LeftTheCache { disk: String },
    /// virt-clone has copied the whole chain into one image. The base would show through where that has zeroes.
    Flattened { disk: String },
    /// Release 0.1.0 did not record the pin. Only while the overlay still agrees with it can it be told from an override.
    PinRecorded { disk: String },
}

/// What came of one VM's corrections.
#[derive(Debug)]
pub struct Corrected {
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
    /// While it runs.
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
            saved: domain.xml_desc(SAVED)?,
            live: domain.is_active()?.then(|| definition(domain, 0)).transpose()?,
            managed_save: self.managed_save(domain)?.definition(),
        }))
    }
}

impl Hypervisor {
    /// Corrects the saved definitions that need it, and notes those for [`Hypervisor::definition_problems`].
    /// A VM that is busy has its turn at a later call.
    pub fn correct_definitions(&self) -> Result<Vec<Corrected>, LibvirtError> {
        let (mut corrected, mut with_problems) = (Vec::new(), Vec::new());
        for (vm, answer) in self.read_each(self.vms(0)?, Session::definitions)? {
            let Some(mut definitions) = answer.flatten() else { continue };
            let Some(name) = Definition::parse(&definitions.saved)?.name else { continue };
            let outcome = self.correct(vm, &mut definitions);
            if !outcome.as_ref().is_ok_and(Vec::is_empty) {
                corrected.push(Corrected { vm: name, outcome });
            }
            with_problems.extend(definitions.problem().map(|_| vm));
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
        let (before, xml) = (definitions.saved.clone(), after.clone());
        self.change(vm, move |session| session.redefine(&session.domain(vm)?, &before, &xml))?;
        definitions.saved = after;
        Ok(corrections)
    }

    /// Those that [`Hypervisor::correct_definitions`] last found, and that are still there.
    pub fn definition_problems(&self) -> Vec<DefinitionProblem> {
        let vms = self.last_known.vms_with_problems.lock().clone();
        let answers = self.read_each(vms, Session::definitions).unwrap_or_default();
        answers.into_iter().filter_map(|(_, definitions)| definitions??.problem()).collect()
    }
}

/// Of any cache, so that a node that was told the wrong folder takes nobody's way back.
fn names_a_cache(definition: &Definition, target: &str) -> bool {
    definition.chain(target).any(|layer| layer.source.cache_owner().is_some())
}

impl Definitions {
    fn corrected(
        &self,
        vm: VmId,
        cache_folder: &Path,
    ) -> Result<(String, Vec<Correction>), LibvirtError> {
        let mut xml =
            with_own_socket(&self.saved, vm, cache_folder).map_err(LibvirtError::Refused)?;
        let mut corrections = Vec::from_iter((xml != self.saved).then_some(Correction::OwnSocket));
        let saved = Definition::parse(&xml)?;
        for (disk, way_back) in WayBack::all(&xml) {
            let edit = if names_a_cache(&saved, &disk) {
                correct_pin(&xml, vm, disk, way_back)
            } else if self.live.as_ref().is_some_and(|live| names_a_cache(live, &disk)) {
                // The overlay's header may lead to the cache, which only the running VM shows.
                None
            } else {
                Some((
                    rewiring::leave(&xml, &disk, 0, &way_back),
                    Correction::LeftTheCache { disk },
                ))
            };
            if let Some((edited, correction)) = edit {
                xml = edited.map_err(LibvirtError::Refused)?;
                corrections.push(correction);
            }
        }
        Ok((xml, corrections))
    }

    fn problem(&self) -> Option<DefinitionProblem> {
        let wrong_base = check_before_start(&self.saved).err().map(DefinitionProblem::from);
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
    xml: &str,
    vm: VmId,
    disk: String,
    mut way_back: WayBack,
) -> Option<(Result<String, String>, Correction)> {
    let origin = way_back.origin.as_mut()?;
    let Pin { removable_layers, mismatch } = Pin::examine(xml, &disk, origin)?;
    match (origin.pinned_layers, mismatch) {
        // Of a VM's own image only its operator knows why it names no backing file.
        (Some(_), Some(mismatch)) if mismatch.named.is_none() && origin.vm != Some(vm) => {
            let edited = rewiring::leave(xml, &disk, removable_layers, &way_back);
            Some((edited, Correction::Flattened { disk }))
        }
        (None, None) if removable_layers > 0 => {
            origin.vm = Some(vm);
            origin.pinned_layers = Some(removable_layers);
            Some((way_back.save(xml, &disk), Correction::PinRecorded { disk }))
        }
        _ => None,
    }
}

/// The definition with its VM's own socket or devices, wherever it names those of another.
pub(crate) fn with_own_socket(xml: &str, vm: VmId, cache_folder: &Path) -> Result<String, String> {
    let layers = Definition::parse(xml).map_err(|error| error.to_string())?.sources;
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
        xml = rewiring::replace_layer(&xml, &layer.target, &layer.source, &own)?;
        // Release 0.1.0 did not record the image. A copy may have been given another, and must not go back to the
        // file that the first VM writes.
        if !layer.read_only
            && let Some(mut way_back) = WayBack::of(&xml, &layer.target)
            && let Some(origin) = way_back.origin.as_mut().filter(|origin| origin.image.is_none())
        {
            origin.image = origin.source().map(|source| source.file_name());
            xml = way_back.save(&xml, &layer.target)?;
        }
    }
    Ok(xml)
}
