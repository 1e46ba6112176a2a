//! The node's dealings with the kindred-cache on its host, if there is one.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::{Bytes, Need, VmId};
use parking_lot::Mutex;

use model::inventory::{CacheExports, CachedDisk, HostCache, Inventory, Obstacle, store_export};
use protocol::cache::{
    ComparisonProgress, Request, Response, Sockets, Status, SwitchResult, Usage, VmQuota,
};
use protocol::peer::Attachment;
use vmm_bridge::{Hypervisor, LibvirtError, OriginalDisk};

use crate::definition_review::DefinitionReview;
use crate::epochs::Epochs;

const COLLECT_INTERVAL: Duration = Duration::from_secs(2);
/// Reading every definition costs more than collecting, so it is done at every so many turns.
const TURNS_PER_OFFER: u64 = 5;

/// Every call blocks.
pub(crate) struct LocalCache {
    pub(crate) sockets: Sockets,
    pub(crate) hypervisor: Hypervisor,
    pub(crate) epochs: Arc<Epochs>,
    pub(crate) offering: Mutex<()>,
}

impl LocalCache {
    /// Never returns.
    pub(crate) fn tend(&self) {
        let (mut turns_answered, mut last_complaint) = (0, None);
        let mut review = DefinitionReview::default();
        loop {
            turns_answered = if self.collect() { turns_answered + 1 } else { 0 };
            let is_due = turns_answered % TURNS_PER_OFFER == 1;
            let offered = if is_due { self.offer_and_review(&mut review) } else { Ok(()) };
            let complaint = offered
                .and(if turns_answered > 0 { self.resume() } else { self.resume_without_cache() })
                .err()
                .map(|error| format!("{error:#}"));
            if let Some(complaint) = complaint.as_ref().filter(|_| complaint != last_complaint) {
                tracing::warn!("{complaint}");
            }
            last_complaint = complaint.or(last_complaint);
            std::thread::sleep(COLLECT_INTERVAL);
        }
    }

    /// In this order, a VM's own socket is there before its definition names it.
    fn offer_and_review(&self, review: &mut DefinitionReview) -> Result<()> {
        self.offer()?;
        review.run(&self.hypervisor)
    }

    /// A VM whose disk has moved out of the cache may have migrated to a host that has none.
    fn resume_without_cache(&self) -> Result<()> {
        for vm in self.hypervisor.resume_without_cache()? {
            tracing::warn!(%vm, "it had paused over a disk that was behind the cache, and is resumed");
        }
        Ok(())
    }

    /// Returns whether the cache answered.
    pub(crate) fn collect(&self) -> bool {
        let Ok(Response::Collected { reports, counters }) = self.sockets.ask(&Request::Collect)
        else {
            self.epochs.hear_cache(Vec::new(), None);
            return false;
        };
        self.epochs.hear_cache(reports, Some(counters));
        true
    }

    fn offer(&self) -> Result<()> {
        self.offering_also(None, || Ok(()))
    }

    /// Offers a VM one more image until `open` has had QEMU open it. From then on its definition names the image.
    pub(crate) fn offering_also(
        &self,
        extra: Option<(VmId, String)>,
        open: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _one_at_a_time = self.offering.lock();
        let mut offers = self.hypervisor.offers()?;
        for (offer, (_, image)) in offers
            .iter_mut()
            .filter(|offer| extra.as_ref().is_some_and(|(vm, _)| *vm == offer.vm))
            .zip(&extra)
        {
            offer.disks.push(CachedDisk {
                image: image.clone(),
                read_only: false,
                is_device: false,
                is_shareable: Some(false),
            });
        }
        self.sockets.ask(&Request::Exports(offers))?;
        open()
    }

    /// A host without a cache has no quotas to lift.
    pub(crate) fn set_quotas(&self, quotas: Vec<VmQuota>) -> Result<()> {
        let are_none = quotas.is_empty();
        match self.sockets.ask(&Request::Quotas(quotas)) {
            Err(error) if !are_none => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        if let Ok(Response::Usage(usage)) = self.sockets.ask(&Request::Usage) {
            usage
        } else {
            Usage::default()
        }
    }

    fn resume(&self) -> Result<()> {
        for vm in self.hypervisor.resume_after_cache_errors(&self.sockets.fenced()?)? {
            tracing::warn!(%vm, "it had paused over a disk behind the cache, and is resumed");
        }
        Ok(())
    }

    /// `needs` say where the VM's data is. Here a name might stand for other data.
    pub(crate) fn prepare(&self, offer: CacheExports, needs: &[Need]) -> Result<()> {
        let status = self.sockets.status()?;
        for CachedDisk { image, .. } in &offer.disks {
            let source = source_of(&status, image)
                .with_context(|| format!("here the name {image} leads to nothing"))?;
            ensure!(needs.contains(&source), "here the name {image} leads to {source}");
        }
        Ok(self.sockets.ask(&Request::Prepare(offer)).map(drop)?)
    }

    pub(crate) fn attach(
        &self,
        Attachment { vm, target, image, written_by_others: taken, unchecked }: Attachment,
    ) -> Result<SwitchResult<String>> {
        self.check_snapshots(vm, &target, unchecked)?;
        let disk = target.clone();
        let original = self.hypervisor.read(vm, move |session| session.original(vm, &disk))?;
        let image = image.unwrap_or(original.file_name.clone());
        if !unchecked {
            let check = || {
                ensure!(!taken.contains(&image), "another VM writes to the image {image}");
                compare(&self.sockets, &image, original)
            };
            let advice = "nothing was changed (--image names another image, and --unchecked skips the checks)";
            if let Some(compared) = check().context(advice)? {
                return Ok(SwitchResult::Comparing(compared));
            }
        }
        self.switch_to_cache(vm, target, image.clone(), unchecked)?;
        Ok(SwitchResult::Done(image))
    }

    /// The cache offers the image first, so that nothing can fail once the definition has changed.
    fn switch_to_cache(
        &self,
        vm: VmId,
        target: String,
        image: String,
        unchecked: bool,
    ) -> Result<()> {
        let _one_at_a_time = self.offering.lock();
        let (sockets, offers) = (self.sockets.clone(), self.hypervisor.offers()?);
        let prepare = move |offer| {
            add_offer(&sockets, offers, offer)
                .map_err(|error| format!("nothing was changed: {error:#}"))
        };
        Ok(self.hypervisor.change(vm, move |session| {
            // The comparison may have taken minutes.
            if !unchecked && session.original(vm, &target)?.is_being_written {
                let cause =
                    "the VM was started meanwhile and is writing to that disk; shut it down first";
                return Err(LibvirtError::Refused(cause.to_owned()));
            }
            session.attach(vm, &target, &image, prepare)
        })?)
    }

    fn check_snapshots(&self, vm: VmId, target: &str, unchecked: bool) -> Result<()> {
        if unchecked {
            return Ok(());
        }
        let target = target.to_owned();
        Ok(self.hypervisor.read(vm, move |session| session.check_snapshots(vm, &target))?)
    }

    pub(crate) fn detach(
        &self,
        vm: VmId,
        target: String,
        unchecked: bool,
    ) -> Result<SwitchResult<()>> {
        self.check_snapshots(vm, &target, unchecked)?;
        let (sockets, (progress, unfinished)) = (self.sockets.clone(), mpsc::channel());
        let check = move |image: &str, original: OriginalDisk| {
            let outcome = if unchecked { Ok(None) } else { compare(&sockets, image, original) };
            match outcome {
                Ok(None) => Ok(()),
                Ok(Some(compared)) => {
                    progress.send(compared).ok();
                    Err("the comparison goes on".to_owned())
                }
                Err(error) => {
                    Err(format!("nothing was changed (--unchecked skips the checks): {error:#}"))
                }
            }
        };
        let outcome = self.hypervisor.change(vm, move |session| session.detach(vm, &target, check));
        match unfinished.try_recv() {
            Ok(compared) => Ok(SwitchResult::Comparing(compared)),
            Err(_) => Ok(SwitchResult::Done(outcome?)),
        }
    }

    /// Adds the cache, and for each VM behind it what another host's must have to give it the same data.
    pub(crate) fn complete(&self, mut inventory: Inventory) -> Inventory {
        let status = self.sockets.status().ok();
        // A cache that has not answered is not waited for a second time.
        let holdings = status.as_ref().and_then(|_| self.sockets.holdings().ok());
        let holdings: HashMap<VmId, Bytes> = holdings.into_iter().flatten().collect();
        let socket = Need::Cache { socket: self.sockets.0.display().to_string() };
        for domain in inventory.domains.iter_mut().filter(|domain| !domain.cached_disks.is_empty())
        {
            domain.held_in_cache = holdings.get(&domain.id).copied();
            let sources: Option<Vec<Need>> = domain
                .cached_disks
                .iter()
                .map(|disk| source_of(status.as_ref()?, &disk.image))
                .collect();
            match sources {
                Some(sources) => {
                    domain.add_requirements(sources.into_iter().chain([socket.clone()]))
                }
                None => domain.add_obstacles([Obstacle::CacheUnresponsive]),
            }
        }
        if let Some(status) = status {
            let images = status.images.iter().map(|(name, _)| name.clone());
            let stores = status.stores.iter().flatten().map(|store| store_export(store, ""));
            let names = images.chain(stores).chain([String::new()]);
            inventory.add_capabilities(
                names.filter_map(|name| source_of(&status, &name)).chain([socket]),
            );
            let mut problems = status.problems;
            problems.extend(self.hypervisor.definition_problems().iter().map(ToString::to_string));
            inventory.cache = Some(HostCache { size: status.size_bytes, problems });
        }
        inventory
    }
}

/// `None` once they agree. The two may be copies and not one file. That does no harm only if nothing writes before the switch.
fn compare(
    sockets: &Sockets,
    image: &str,
    original: OriginalDisk,
) -> Result<Option<ComparisonProgress>> {
    ensure!(!original.is_being_written, "the VM is writing to that disk; shut it down first");
    let location =
        original.location.context("the cache cannot read that kind of disk to compare it")?;
    Ok(sockets.compare(image.to_owned(), original.tenant, location)?)
}

/// Has the cache offer that as well as `offers`, which are those of the whole host.
fn add_offer(
    sockets: &Sockets,
    mut offers: Vec<CacheExports>,
    mut offer: CacheExports,
) -> Result<()> {
    // A copy of the VM may be reading further disks on its socket.
    let known = offers.extract_if(.., |known| known.vm == offer.vm);
    offer.disks.extend(known.flat_map(|known| known.disks));
    offer.disks.sort();
    offer.disks.dedup();
    offers.push(offer.clone());
    sockets.ask(&Request::Exports(offers))?;
    // A socket is there at once, and a device is not.
    if offer.disks.iter().any(|disk| disk.is_device) {
        sockets.ask(&Request::Prepare(offer))?;
    }
    Ok(())
}

/// The data that an export's name leads to at this cache.
fn source_of(status: &Status, export: &str) -> Option<Need> {
    if let Some((name, identity)) = status.images.iter().find(|(name, _)| name == export) {
        return Some(Need::CacheImage { name: name.clone(), identity: identity.clone() });
    }
    match export.split_once('/') {
        Some((store, _)) => {
            let identity = status.stores.iter().flatten().find(|identity| *identity == store)?;
            Some(Need::Store { identity: identity.clone() })
        }
        // A name without a store leads to the same data only where the same store is the first.
        None => Some(Need::FirstStore { identity: status.stores.first()?.clone()? }),
    }
}
