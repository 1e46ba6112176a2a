//! Puts a disk behind the cache, or takes it back, once the cache has found that both sources have the same data.

use std::ops::ControlFlow;

use anyhow::{Context, Result, ensure};
use model::VmId;
use model::inventory::CacheExports;
use protocol::cache::{ComparisonProgress, Request, Sockets, SwitchResult};
use protocol::peer::Attachment;
use vmm_bridge::{OriginalDisk, Refusal};

use super::LocalCache;

/// Why the node has stopped an attach or a detach that vmm-bridge had begun.
#[derive(Debug, thiserror::Error)]
enum SwitchError {
    #[error("nothing was changed: {0:#}")]
    ExportFailed(anyhow::Error),
    #[error("nothing was changed (--unchecked skips the checks): {0:#}")]
    CheckFailed(anyhow::Error),
}

impl LocalCache {
    /// When it is done, it returns the image's name.
    pub(crate) fn attach(&self, attachment: Attachment) -> Result<SwitchResult<String>> {
        let Attachment { vm, target, image, written_by_others, unchecked } = attachment;
        if !unchecked {
            self.check_snapshots(vm, target.clone())?;
        }
        let disk = target.clone();
        let original = self.hypervisor.read(vm, move |session| session.original_disk(vm, &disk))?;
        let image = image.unwrap_or(original.file_name.clone());
        if !unchecked {
            let check = || {
                ensure!(
                    !written_by_others.contains(&image),
                    "another VM writes to the image {image}"
                );
                compare(&self.sockets, &image, original)
            };
            let checked = check().context(
                "nothing was changed (--image names another image, and --unchecked skips the checks)",
            )?;
            if let ControlFlow::Break(progress) = checked {
                return Ok(SwitchResult::Comparing(progress));
            }
        }
        self.switch_to_cache(vm, target, image.clone(), unchecked)?;
        Ok(SwitchResult::Done(image))
    }

    /// The cache exports the image first, so that nothing can fail once the definition has changed.
    fn switch_to_cache(
        &self,
        vm: VmId,
        target: String,
        image: String,
        unchecked: bool,
    ) -> Result<()> {
        let _guard = self.exports_lock.lock();
        let sockets = self.sockets.clone();
        let all = self.hypervisor.cache_exports()?;
        Ok(self.hypervisor.change(vm, move |session| {
            // The comparison may have taken minutes.
            if !unchecked && session.original_disk(vm, &target)?.is_being_written {
                return Err(Refusal::StartedMeanwhile.into());
            }
            session.attach(vm, &target, &image, |added| {
                Ok(add_exports(&sockets, all, added).map_err(SwitchError::ExportFailed)?)
            })
        })?)
    }

    pub(crate) fn detach(
        &self,
        vm: VmId,
        target: String,
        unchecked: bool,
    ) -> Result<SwitchResult<()>> {
        if !unchecked {
            self.check_snapshots(vm, target.clone())?;
        }
        let sockets = self.sockets.clone();
        let outcome = self.hypervisor.change(vm, move |session| {
            session.detach(vm, &target, |image, original| {
                if unchecked {
                    return Ok(ControlFlow::Continue(()));
                }
                Ok(compare(&sockets, image, original).map_err(SwitchError::CheckFailed)?)
            })
        })?;
        Ok(match outcome {
            ControlFlow::Break(progress) => SwitchResult::Comparing(progress),
            ControlFlow::Continue(()) => SwitchResult::Done(()),
        })
    }

    fn check_snapshots(&self, vm: VmId, target: String) -> Result<()> {
        Ok(self.hypervisor.read(vm, move |session| session.check_snapshots(vm, &target))?)
    }
}

/// Continues once image and original are known to agree, and breaks off while the cache is still comparing them.
///
/// The two may be copies and not one file. That does no harm only if nothing writes before the switch.
fn compare(
    sockets: &Sockets,
    image: &str,
    original: OriginalDisk,
) -> Result<ControlFlow<ComparisonProgress>> {
    ensure!(!original.is_being_written, "the VM is writing to that disk; shut it down first");
    let location =
        original.location.context("the cache cannot read that kind of disk to compare it")?;
    let progress = sockets.compare(image.to_owned(), original.tenant, location)?;
    Ok(progress.map_or(ControlFlow::Continue(()), ControlFlow::Break))
}

/// Has the cache export `added` as well as `all`, which are the exports of the whole host.
fn add_exports(
    sockets: &Sockets,
    mut all: Vec<CacheExports>,
    mut added: CacheExports,
) -> Result<()> {
    // A copy of the VM may be reading further disks on its socket.
    let known = all.extract_if(.., |known| known.vm == added.vm);
    added.disks.extend(known.flat_map(|known| known.disks));
    added.disks.sort();
    added.disks.dedup();
    all.push(added.clone());
    sockets.ask(&Request::Exports(all))?;
    // A socket is there at once, but a block device must be waited for.
    if added.disks.iter().any(|disk| disk.is_device) {
        sockets.ask(&Request::Prepare(added))?;
    }
    Ok(())
}
